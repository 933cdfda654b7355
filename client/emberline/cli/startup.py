"""Process-wide settings that suit the commands. The library itself changes none."""

import ctypes
import gc
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from emberline_core.machine import cores

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.", show_default=False)]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a config key: --set parameters.T0=1300."),
]


def configure_jax() -> None:
    """64-bit mode for the likelihood and the sampler, and compiled code kept between runs."""
    import jax

    from emberline_core.settings import Settings

    _keep_freed_memory()
    tune_process()
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(Settings.load().home / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    jax.monitoring.register_event_duration_secs_listener(_release_after_compiling)


def tune_process(*more: str) -> None:
    """Before JAX's first computation. The user's own flags for XLA come last, and so they win."""
    gc.set_threshold(20_000, 10, 50)  # tracing makes many objects, and full collections took a tenth of it
    if not version("jaxlib").startswith("0.10."):
        return  # XLA aborts on a flag that it has dropped
    flags = [f"--xla_cpu_parallel_codegen_split_count={cores()}", *more]  # its default of 32 only adds work
    own = os.environ.get("XLA_FLAGS", "").split()
    os.environ["XLA_FLAGS"] = " ".join([*(each for each in flags if each not in own), *own])


def _release_after_compiling(event: str, duration_secs: float, **details: str | int) -> None:
    """The compiler leaves its memory in pieces, which the compiled code's scratch space cannot reuse."""
    if event.endswith("backend_compile_duration") and duration_secs > 1:
        release_memory()


def release_memory() -> None:
    """Give back what `_keep_freed_memory` holds on to, so that the stages' peaks do not add up."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _keep_freed_memory() -> None:
    """Stop glibc from returning XLA's scratch space to the system after every call.

    Faulting those pages in again takes longer than the arithmetic done in them.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(arena_max, 1)
        mallopt(mmap_max, 0)
        mallopt(trim_threshold, 2**31 - 1)
