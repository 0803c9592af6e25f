"""Sends each test to the precision modes it is meant for. JAX_ENABLE_X64 picks the mode."""

import os

import jax
import pytest

# The tests' time goes to compiling. LLVM's level 1 takes a third as long, and XLA's older code
# generator half of that again. Set XLA_FLAGS, even to nothing, to test with XLA's defaults.
OLDER_GENERATOR = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=1{OLDER_GENERATOR}")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_modifyitems(config, items):
    x64 = jax.config.jax_enable_x64

    def belongs(item):
        if isinstance(item, pytest.DoctestItem):
            return not x64  # docstrings show what JAX prints by default
        return item.get_closest_marker("x32" if x64 else "x64") is None

    config.hook.pytest_deselected(items=[item for item in items if not belongs(item)])
    items[:] = filter(belongs, items)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    # Thousands of live executables exhaust the process's memory maps.
    yield
    jax.clear_caches()
