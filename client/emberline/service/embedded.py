"""The service in the user's own process. No other client module imports the server."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emberline_core.errors import EmberlineError
from emberline_core.progress import Progress
from emberline_core.settings import Settings

if TYPE_CHECKING:
    from emberline_core.product import Product
    from emberline_core.protocol import Adoption, Cost, Input, Removal, Restoration
    from emberline_core.requests import Bundle, CiaRequest, Request, TableRequest
    from emberline_server.api.tokens import Tokens
    from emberline_server.store.upkeep import Upkeep


@contextmanager
def _server_extra(purpose: str, alternative: str = "") -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise EmberlineError(
            f"{purpose} needs {error.name}, which is part of the server extra. "
            f"{alternative}Install it with: pip install 'emberline[server]'"
        ) from error


class Embedded:
    def __init__(self, settings: Settings, progress: Progress) -> None:
        with _server_extra("Computing opacities on this machine", "A server at EMBERLINE_URL needs none. "):
            from emberline_server.engine import Engine
        self._engine, self._progress = Engine(settings), progress

    def upload(self, bundle: "Bundle", paths: Mapping[str, Path], *, keep: bool = False) -> str:
        return self._engine.upload(bundle, paths, link=not keep)

    def product(self, request: "Request") -> "Product":
        return self._engine.products.read(self._engine.run(request, self._progress))

    def tiles(self, names: Sequence[str]) -> Iterator[bytes]:
        return map(self._engine.library.tiles.read, names)

    def cost(self, request: "TableRequest | CiaRequest") -> "Cost":
        return self._engine.cost(request)

    def adopt(self, paths: Sequence[Path]) -> "Adoption":
        """Let files that were fetched by hand stand in for a site's files of the same names."""
        return self._engine.stand_ins.adopt(paths, os.environ.get("USER") or os.environ.get("USERNAME"))

    def undo_adoption(self, name: str) -> "Restoration":
        return self._engine.stand_ins.undo(name)

    def inputs(self) -> list["Input"]:
        return self._engine.inputs.listed()

    def remove_input(self, name: str) -> "Removal":
        return self._engine.remove_input(name)

    def sources(self, text: str, refresh: bool = False) -> list[tuple[str, bool, str]]:
        """The (name, whether any of it is held, note) of the sources that match."""
        from emberline_server.sources.base import open_workspace
        from emberline_server.sources.directory import search

        with open_workspace(self._engine.settings, self._progress, refresh) as workspace:
            return list(search(workspace, text))

    def check_upstream(self) -> list[tuple[str, bool | None, str]]:
        """The (subject, passed or None if skipped, detail) of each assumption about the providers' sites."""
        from emberline_server.sources.diagnosis import check_upstream

        return list(check_upstream(self._engine.settings))


def serve(announce: Callable[[str], None], **options: Any) -> None:
    with _server_extra("A server"):
        from emberline_server.api import serving

        serving.serve(Settings.load(), announce, **options)


def work(scheduler: str, count: int, host: str | None) -> None:
    with _server_extra("A worker"):
        from emberline_server.jobs import logs
        from emberline_server.jobs.cluster import run_workers
    logs.configure()
    run_workers(scheduler, count, host)


def tokens() -> "Tokens":
    from emberline_server.api.tokens import Tokens

    return Tokens(Settings.load().home)


def upkeep() -> "Upkeep":
    with _server_extra("A store"):
        from emberline_server.store.upkeep import Upkeep

        return Upkeep(Settings.load())
