"""The commands that list and remove uploads, downloads and ingested lines, here or at EMBERLINE_URL."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from emberline.cli.console import printable, show_home
from emberline_core.progress import silent, size_in_words

if TYPE_CHECKING:
    from emberline.service.embedded import Embedded
    from emberline.service.remote import Remote

inputs = typer.Typer(
    help="List and remove uploads, downloads and ingested lines, here or at EMBERLINE_URL.",
    rich_markup_mode=None,
)


def _service() -> "Embedded | Remote":
    from emberline.service.connection import open_backend
    from emberline_core.settings import Settings

    if not (settings := Settings.load()).url:
        show_home()
    return open_backend(settings, silent)


@inputs.callback(invoke_without_command=True)
def _list_by_default(context: typer.Context) -> None:
    if context.invoked_subcommand is None:
        list_inputs()


@inputs.command("list")
def list_inputs(
    kind: Annotated[Literal["upload", "download", "file", "lines"] | None, typer.Option()] = None,
) -> None:
    """Each one's size, date, owner, name and content."""
    found = [each for each in _service().inputs() if each.name.startswith(kind or "")]
    for each in found:
        name = f"{each.name:.22}" if each.name.startswith(("file:", "lines:")) else each.name
        former = f", in place of {each.replaces:.12}" if each.replaces else ""
        line = (
            f"{size_in_words(each.size):>9}  {each.date.astimezone():%Y-%m-%d}  {each.owner or '-'}  {name}"
        )
        typer.echo(printable(f"{line}  {each.note}{former}"))
    if not found:
        typer.echo("There are none.", err=True)


@inputs.command("remove")
def remove_inputs(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="Names, or their first characters.")],
) -> None:
    """Remove inputs, and keep what was made of them. An upload must be sent again if it is needed."""
    service = _service()
    for removal in map(service.remove_input, names):
        typer.echo(printable(f"Removed {removal.name}, which frees {size_in_words(removal.freed)}."))
