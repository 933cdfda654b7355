"""The commands that look after the products in this machine's store."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from emberline.cli.console import show_home
from emberline_core.progress import size_in_words

if TYPE_CHECKING:
    from emberline.service.embedded import Upkeep

store = typer.Typer(help="List, verify, remove and trim this machine's products.", rich_markup_mode=None)


def _upkeep() -> "Upkeep":
    from emberline.service import embedded

    show_home()
    return embedded.upkeep()


@store.callback(invoke_without_command=True)
def _list_by_default(context: typer.Context) -> None:
    if context.invoked_subcommand is None:
        list_products()


@store.command("list")
def list_products() -> None:
    """Each product's id, size, last use and subject, and what else takes room."""
    upkeep = _upkeep()
    entries = upkeep.entries()
    for identity, size, last_used in entries:
        used = f"{datetime.fromtimestamp(last_used):%Y-%m-%d %H:%M}" if last_used else "unknown"
        typer.echo(f"{identity}  {size_in_words(size):>9}  {used:16}  {upkeep.subject(identity)}")
    totals = {f"{len(entries)} products": sum(entry.size for entry in entries), **upkeep.inputs()}
    for what, size in totals.items():
        typer.echo(f"{size_in_words(size):>9} in {what}")


@store.command()
def verify(
    remove: Annotated[bool, typer.Option("--remove", help="Remove the damaged, to be made again.")] = False,
) -> None:
    """Check every product and input file against its hash. Exits with 1 if a damaged one is left."""
    upkeep = _upkeep()
    damaged, inputs = dict(upkeep.damaged()), dict(upkeep.damaged_inputs())
    for fault in [*damaged.values(), *inputs.values()]:
        typer.echo(fault)
    if not (damaged or inputs):
        typer.echo("Every product is sound, and so is every input file.")
    elif remove:
        for path in inputs:
            upkeep.discard(path)
        typer.echo(f"Removed {len(upkeep.remove(list(damaged))) + len(inputs)}.")
    else:
        typer.echo("Add --remove, and each will be made or fetched again. Imports must be repeated.")
        raise typer.Exit(1)


@store.command("remove")
def remove_products(
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Ids, or their first characters.")],
) -> None:
    """Remove products. Each is made again when it is next asked for."""
    for identity in _upkeep().remove(ids):
        typer.echo(f"Removed {identity}.")


@store.command()
def drop(
    source: Annotated[str, typer.Argument(help="As in a config: a name such as exomol:H2O, or a path.")],
) -> None:
    """Remove a list's line files and ingested rows from the store, and keep its condensed form.

    Tables inside the windows that were condensed need nothing else. Any other use fetches the lines again.
    Files of your own, outside the store, are left alone.
    """
    from emberline.files import user_path
    from emberline.service.bundle import make_bundle
    from emberline_core.progress import silent
    from emberline_core.requests import is_source_name
    from emberline_core.settings import Settings

    upkeep = _upkeep()
    if not is_source_name(source):
        source = make_bundle(user_path(source), Settings.load().home / "hashes", silent)[0].source()
    freed, windows = upkeep.drop(source)
    ranges = ", ".join(f"{low:.6g}-{high:.6g}" for low, high in windows)
    typer.echo(f"Freed {size_in_words(freed)}. Tables of {source} are still served for {ranges} cm-1.")


@store.command()
def trim(size: Annotated[str, typer.Argument(help="Such as 200GB.")]) -> None:
    """Remove the products and tiles that went unused longest, until the rest fit. Lines stay."""
    from pydantic import ByteSize, TypeAdapter, ValidationError

    from emberline_core.errors import EmberlineError

    try:
        if not size[-1:].isalpha():  # 200 is more likely gigabytes than bytes
            raise EmberlineError(f"The size {size!r} has no unit. Give one like 200GB.")
        most = TypeAdapter(ByteSize).validate_python(size)
    except ValidationError:
        raise EmberlineError(f"{size!r} is not a size. Give one like 200GB.") from None
    removed = _upkeep().trim(most)
    freed = size_in_words(sum(entry.size for entry in removed))
    typer.echo(f"Removed {len(removed)} products and blocks of tiles, {freed}.")
