"""Fixtures for every test. Tests run in 64-bit mode unless they turn it off with `jax.enable_x64(False)`."""

import os
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from emberline.cli.startup import tune_process

jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    """XLA's older code generator compiles in half the time. The long tests use the commands' own."""
    is_default = config.getoption("markexpr") == "not validation"
    tune_process(*["--xla_cpu_use_fusion_emitters=false"] * is_default)


@pytest.fixture(scope="session", autouse=True)
def _shared_compiled_code(tmp_path_factory):
    """Every process of a run compiles into one cache, which starts empty."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "compiled"
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "compilation_cache_dir": str(folder),
            "persistent_cache_min_compile_time_secs": 0.05,
        }.items():
            patch.setenv(f"JAX_{name.upper()}", str(value))
            jax.config.update(f"jax_{name}", value)
        compilation_cache.reset_cache()  # anything compiled while the tests were collected has turned it off
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real line lists, spectra and reference results, which is not part of the project."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("EMBERLINE_TEST_DATA", default)).resolve()
    if not (folder / "data").is_dir():
        pytest.skip(f"no real data in {folder}; set EMBERLINE_TEST_DATA")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _isolated_environment(tmp_path_factory):
    """No test sees the developer's settings or store, and none can reach a real site by default."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("EMBERLINE_")]:
            if not name.startswith("EMBERLINE_TEST_"):
                patch.delenv(name)
        patch.setenv("EMBERLINE_HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("EMBERLINE_OFFLINE", "1")
        yield


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The config of a small simulated fit that needs no outside data."""
    from support.fits import write_small

    return write_small(tmp_path_factory.mktemp("small"))
