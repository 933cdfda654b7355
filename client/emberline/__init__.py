"""Emberline: differentiable spectra of brown dwarfs and exoplanets, and their posteriors.

`__all__` is the whole public API. Every module is private and free to move.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emberline.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """JAX takes a second to import, and the command line should not wait for it to print its help."""
    from importlib.util import find_spec

    if name == "__version__":
        return import_module("importlib.metadata").version("emberline")
    if not find_spec(f"{__name__}.{name}"):  # `from emberline import cli` asks here first
        api = import_module("emberline.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'emberline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
