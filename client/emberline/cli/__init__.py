"""The `emberline` command. Each command imports what is heavy only when it runs, so that --help is quick."""

import sys
import warnings
from typing import Annotated

import typer

from emberline.cli import (
    export,
    fits,
    forward,
    init,
    inputs,
    jobs,
    prepare,
    providers,
    server,
    store,
    subsets,
)
from emberline.cli.console import fail, show_warning

app = typer.Typer(
    help="Infer the atmospheres of brown dwarfs and exoplanets from their spectra.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"emberline {version('emberline')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


app.command()(fits.demo)
app.command()(init.init)
app.command()(prepare.prepare)
app.command()(fits.retrieve)
app.command()(fits.compare)
app.command()(forward.spectrum)
app.command()(forward.simulate)
app.command()(forward.xsec)
app.command()(subsets.lines)
app.command()(export.export)
app.command()(providers.sources)
app.command("import")(providers.import_files)
app.command()(providers.doctor)
app.command()(server.serve)
app.command()(server.worker)
app.add_typer(inputs.inputs, name="inputs")
app.add_typer(jobs.jobs, name="jobs")
app.add_typer(store.store, name="store")
app.add_typer(server.token, name="token")


def main() -> None:
    warnings.showwarning = show_warning
    try:
        app()
    except ValueError as error:
        from emberline_core.errors import EmberlineError

        if not isinstance(error, EmberlineError):
            raise
        fail(str(error))
        sys.exit(2)
