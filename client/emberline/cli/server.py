"""The commands that run a server and its workers, and manage its tokens."""

import os
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from emberline.cli.console import show_home

if TYPE_CHECKING:
    from emberline.service.embedded import Tokens

token = typer.Typer(
    help="Make, list and revoke a server's tokens.", no_args_is_help=True, rich_markup_mode=None
)

TokenName = Annotated[str, typer.Argument(metavar="NAME", help="Whose it is; the log and the jobs show it.")]
Role = Literal["reader", "member", "operator"]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"] | None,
    typer.Option(
        case_sensitive=False, help="Default: EMBERLINE_LOG_LEVEL, or info, which logs each request."
    ),
]


class Access(StrEnum):
    AUTO = "auto"
    TOKENS = "tokens"
    OPEN = "open"


def _set_log_level(level: str | None) -> None:
    if level:  # in the environment, which jobs and workers inherit
        os.environ["EMBERLINE_LOG_LEVEL"] = level


def serve(
    host: Annotated[str, typer.Option(help="Any but loopback needs tokens, or --access.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    access: Annotated[
        Access, typer.Option(help="Ask for a token: once one has been made, always, or never.")
    ] = Access.AUTO,
    allow_host: Annotated[
        list[str] | None, typer.Option(help="A host name to answer to with no tokens. May be repeated.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local workers. Default: one for a GPU, or one a core, up to 4.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="tcp://HOST:PORT", help="Use this dask scheduler's workers instead.")
    ] = None,
    log_level: LogLevel = None,
) -> None:
    """Compute and keep opacities for a group. Its members set EMBERLINE_URL to the address."""
    from emberline.service import embedded

    _set_log_level(log_level)
    embedded.serve(
        lambda url: typer.echo(f"Serving at {url}"),
        host=host,
        port=port,
        access=access.value,
        names=allow_host or (),
        scheduler=scheduler,
        workers=workers,
    )


def worker(
    scheduler: Annotated[str, typer.Argument(help="A dask scheduler's address: tcp://HOST:PORT.")],
    workers: Annotated[int, typer.Option(min=1, help="How many processes.")] = 1,
    host: Annotated[
        str | None,
        typer.Option(help="The address to listen on. Default: the one that reaches the scheduler."),
    ] = None,
    log_level: LogLevel = None,
) -> None:
    """Compute tiles for a server, on the GPU if JAX sees one. It needs the server's bucket or its home."""
    from emberline.service import embedded

    _set_log_level(log_level)
    embedded.work(scheduler, workers, host)


def _tokens() -> "Tokens":
    from emberline.service import embedded

    show_home()
    return embedded.tokens()


@token.command()
def create(
    name: TokenName,
    role: Annotated[
        Role,
        typer.Option(help="A reader gets what is held, a member adds to it, an operator looks after it."),
    ] = "operator",
) -> None:
    """Print a new token. From the first one on, the server in this EMBERLINE_HOME asks for one."""
    typer.echo(_tokens().create(name, role))
    typer.echo(
        f"{name} sets EMBERLINE_TOKEN to it, and has the role {role}. It cannot be shown again.", err=True
    )


@token.command("list")
def list_tokens() -> None:
    """When each token was made, its name and its role."""
    for name, role, created in _tokens().listed():
        typer.echo(f"{created}  {name}  {role}")


@token.command("role")
def change_role(name: TokenName, role: Annotated[Role, typer.Argument()]) -> None:
    """Give a token another role. A running server heeds it from the next request on."""
    _tokens().change(name, role)
    typer.echo(f"The token of {name} has the role {role}.")


@token.command()
def revoke(name: TokenName) -> None:
    """End a token. A running server refuses it from the next request on."""
    _tokens().change(name, None)
    typer.echo(f"The token of {name} is revoked.")
