"""The commands that find sources, take in files fetched by hand, and check the installation."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emberline.cli.console import printable, progress_bar
from emberline.cli.line_options import Refresh
from emberline_core.progress import size_in_words

if TYPE_CHECKING:
    from emberline.service.embedded import Embedded
    from emberline.service.remote import Remote
    from emberline_core.settings import Settings


def sources(
    text: Annotated[str, typer.Argument(help="Such as H2O, exomol:Ti or water.")] = "",
    held: Annotated[bool, typer.Option("--held", help="Only what is in the store; asks no site.")] = False,
    refresh: Refresh = False,
) -> None:
    """Search the line lists and CIA tables that can be fetched, and those that are held."""
    from emberline.service.connection import open_backend
    from emberline_core.settings import Settings

    with progress_bar() as progress:
        found = open_backend(Settings.load(offline=held or None), progress).sources(text, refresh)
    found = [source for source in found if source[1] or not held]
    if not found:
        typer.echo(f"No source matches {text!r}. `emberline sources` lists them all.", err=True)
    width = max((len(name) for name, _, _ in found), default=0)
    for name, is_held, note in found:
        typer.echo(printable(f"{name:{width}}  {'held' if is_held else '':4}  {note}").rstrip())


def import_files(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Files, or folders of them.")],
    undo: Annotated[
        bool, typer.Option("--undo", help="Bring back what files of these names replaced.")
    ] = False,
) -> None:
    """Copy files fetched by hand into the store.

    A file with the name it has on its site then stands in for that download, for everybody; on a server
    that takes an operator. A whole source (an ExoMol folder, or a .par, HAPI .data or .cia file) also gets a
    name, upload:NAME.
    """
    from emberline.service.bundle import make_bundle
    from emberline.service.connection import open_backend
    from emberline.service.wire import RefusedError
    from emberline_core.settings import Settings

    settings = Settings.load()
    with progress_bar() as progress:
        service = open_backend(settings, progress)
        for path in paths:
            if undo:
                _undo(service, path)
                continue
            files, refusal = _files(path)
            try:
                if not _adopt(service, files) and refusal:
                    raise refusal
            except RefusedError as error:
                if refusal or error.status != 403:
                    raise
                typer.echo("Nothing stands in for a site's file: that takes an operator.", err=True)
            if not refusal:
                typer.echo(service.upload(*make_bundle(path, settings.home / "hashes", progress), keep=True))


def _files(path: Path) -> tuple[list[Path], Exception | None]:
    """Those that an import takes, and why they are no whole source, if they are not."""
    from emberline.service.bundle import files_of
    from emberline_core.errors import EmberlineError

    try:
        return files_of(path), None
    except EmberlineError as error:
        if not path.exists():
            raise
        return sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path], error


def _adopt(service: "Embedded | Remote", files: list[Path]) -> list[str]:
    adoption, paths = service.adopt(files), {path.name: path for path in files}
    for name in adoption.adopted:
        line = f"{name} stands in for the site's file of that name."
        if former := adoption.replaced.get(name):
            size = f" of {size_in_words(former.size)}" * bool(former.size)
            line += (
                f" Its {size_in_words(paths[name].stat().st_size)} replace a file{size} with the hash "
                f"{former.sha256:.12}, which `emberline import --undo {name}` brings back."
            )
        typer.echo(line)
    return adoption.adopted


def _undo(service: "Embedded | Remote", path: Path) -> None:
    """A folder stands for those of its files that stand in."""
    names = [path.name]
    if path.is_dir():
        standing = {each.name.partition(":")[2] for each in service.inputs() if each.is_stand_in}
        names = sorted(standing & {each.name for each in _files(path)[0]}) or names
    for back in map(service.undo_adoption, names):
        state = (
            f"is the file with the hash {back.sha256:.12} again"
            if back.sha256
            else "is left to its site again"
        )
        typer.echo(f"{back.name} {state}.")


def doctor(
    upstream: Annotated[
        bool, typer.Option("--upstream", help="Also fetch a few megabytes from ExoMol and HITRAN, as a test.")
    ] = False,
    kernels: Annotated[bool, typer.Option(help="Check each kernel on the device against the CPU.")] = True,
) -> None:
    """Check the store, the server, the device and the providers' sites. Exits with 1 if a check fails."""
    import os
    import shutil
    from importlib.metadata import version

    from emberline.service.embedded import Embedded
    from emberline_core.settings import Settings

    settings = Settings.load()
    existing = next(folder for folder in (settings.home, *settings.home.parents) if folder.exists())
    findings: list[tuple[str, bool | None, str]] = [
        ("Emberline", True, f"{version('emberline')}, on JAX {version('jax')}"),
        (
            "Home",
            existing.is_dir() and os.access(existing, os.W_OK),
            f"{settings.home}, {shutil.disk_usage(existing).free / 1e9:.1f} GB free",
        ),
    ]
    if settings.url:
        findings.append(_server_finding(settings))
    findings += (
        _kernel_findings() if kernels else [("Kernels", None, "Leave out --no-kernels to check them.")]
    )
    if upstream:
        with progress_bar() as progress:
            findings += Embedded(settings, progress).check_upstream()
    else:
        findings.append(("Upstream sites", None, "Add --upstream to try them."))
    for subject, passed, detail in findings:
        typer.echo(f"{'skipped' if passed is None else 'ok' if passed else 'FAILED':8}{subject}: {detail}")
    if any(passed is False for _, passed, _ in findings):
        raise typer.Exit(1)


def _server_finding(settings: "Settings") -> tuple[str, bool, str]:
    from emberline.service.wire import RefusedError, Wire
    from emberline_core.errors import EmberlineError
    from emberline_core.protocol import Account, Health, JobPage

    try:
        wire = Wire(settings)
        health = wire.ask(Health, "GET", "/health")
        wire.ask(JobPage, "GET", "/v1/jobs?limit=1")  # which tries the token
        standing = ""
        with suppress(RefusedError):  # a server of 0.1 has no roles
            account = wire.ask(Account, "GET", "/v1/account")
            standing = f"; {account.name} is {account.role}" * bool(account.name)
            if account.quota_bytes is not None:
                standing += (
                    f", with {size_in_words(account.used_bytes)} of {size_in_words(account.quota_bytes)}"
                )
    except EmberlineError as error:
        return "Server", False, str(error)
    workers = f"{len(health.workers)} worker(s) on {health.device}" if health.workers else "no workers"
    return "Server", bool(health.workers), f"{wire.url}, Emberline {health.version}, {workers}{standing}"


def _kernel_findings() -> list[tuple[str, bool, str]]:
    import jax

    from emberline import device_check

    device, findings = jax.devices()[0].device_kind, []
    with progress_bar() as progress:
        progress(f"Checking the kernels on {device}", 0, None)
        for name, error in device_check.errors():
            detail = f"float32 on {device} is within {error:.0e} of float64 on the CPU"
            if not (passed := error <= device_check.TOLERANCE):
                detail = (
                    f"float32 on {device} differs by {error:.0e} from float64 on the CPU, and "
                    f"{device_check.TOLERANCE:.0e} is allowed. Set JAX_PLATFORMS=cpu, and report this."
                )
            findings.append((f"Kernel {name}", passed, detail))
    return findings
