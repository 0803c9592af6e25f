import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.x64
@pytest.mark.slow
def test_on_six_devices():
    # The number of devices is fixed when JAX starts, so these tests need their own process.
    tests = Path(__file__).with_name("on_devices.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(tests)],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "6", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
