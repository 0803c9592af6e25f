"""Two real processes, joined by jax.distributed on the loopback interface."""

import contextlib
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jqmc
from examples.cluster import asian

EXAMPLE = Path(__file__).parents[2] / "examples" / "cluster.py"
PATIENCE = 240  # seconds; a bound on a hang, not a measure of speed


def host_name_is_loopback():
    # Gloo, which carries the CPU's sums, listens on the address of the host's name.
    with contextlib.suppress(OSError):
        return socket.gethostbyname(socket.gethostname()).startswith("127.")
    return False


pytestmark = [
    pytest.mark.x64,
    pytest.mark.skipif(not host_name_is_loopback(), reason="the sums would leave the loopback"),
]


@contextlib.contextmanager
def two_processes(*options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, str(EXAMPLE), "--small", "--processes", "2", *options]
    command += ["--coordinator", address, "--bind", address, "--process-id"]
    environment = {
        name: value for name, value in os.environ.items() if "_proxy" not in name.lower()
    }
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with contextlib.ExitStack() as stack:
        workers = []
        for number in "01":
            workers.append(subprocess.Popen([*command, number], env=environment, **pipes))
            stack.enter_context(workers[-1])
            stack.callback(workers[-1].kill)
        yield workers


@pytest.mark.slow
def test_two_processes_give_the_one_device_result():
    with two_processes("--rounds", "1") as workers:
        outputs = [worker.communicate(timeout=PATIENCE)[0] for worker in workers]
    assert [worker.returncode for worker in workers] == [0, 0], outputs
    assert "2 devices in 2 processes" in outputs[0]
    key = jax.random.fold_in(jax.random.key(0), 0)
    price, vega = jqmc.sensitivities(key, asian, jqmc.sobol(12), 2**12, params=0.5)
    for output in outputs:
        printed = float(re.search(r"round 0: (\S+)", output)[1])
        assert printed == pytest.approx(float(price.value), rel=1e-12)
    assert f"vega  {vega}" in outputs[0]


@pytest.mark.slow
def test_a_killed_worker_ends_the_run_with_an_error():
    with two_processes("--rounds", "1000000", "--timeout", "10") as (survivor, victim):
        assert any("round 1:" in line for line in victim.stdout)
        victim.kill()
        output = survivor.communicate(timeout=PATIENCE)[0]
    assert survivor.returncode != 0
    assert "devices in" not in output  # the line before the results
