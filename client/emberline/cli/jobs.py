"""The commands that list and cancel the jobs of the server at EMBERLINE_URL."""

from typing import TYPE_CHECKING, Annotated

import typer

from emberline.cli.console import printable
from emberline_core.progress import time_in_words

if TYPE_CHECKING:
    from emberline.service.wire import Wire
    from emberline_core.protocol import Job

jobs = typer.Typer(help="List and cancel the jobs of the server at EMBERLINE_URL.", rich_markup_mode=None)


def _wire() -> "Wire":
    from emberline.service.wire import Wire
    from emberline_core.settings import Settings

    return Wire(Settings.load())


def _detail(job: "Job") -> str:
    if job.is_over:
        return job.error or f"by {job.cancelled_by}" * bool(job.cancelled_by)
    parts = [job.activity()]
    if job.state == "running" and job.progress:
        parts += [
            f"{job.progress:.0%}",
            f"about {time_in_words(job.seconds_left)} left" if job.seconds_left else "",
        ]
    if job.waiting and job.waiting != [job.owner]:
        parts.append(f"for {' and '.join(job.waiting)}")
    return ", ".join(filter(None, parts))


def _show(job: "Job") -> None:
    line = (
        f"{job.id}  {job.created.astimezone():%Y-%m-%d %H:%M}  {job.state:9}  {job.owner or '-'}  "
        f"{job.request['kind']} of {job.request['source']}  {_detail(job)}"
    )
    typer.echo(printable(line.replace("\n", " ")).rstrip())


@jobs.callback(invoke_without_command=True)
def _list_by_default(context: typer.Context) -> None:
    if context.invoked_subcommand is None:
        list_jobs()


@jobs.command("list")
def list_jobs(
    state: Annotated[str | None, typer.Option(metavar="queued|running|done|failed|cancelled")] = None,
    limit: Annotated[int, typer.Option(min=1, max=500, help="How many of the newest.")] = 20,
) -> None:
    """The newest jobs."""
    from emberline_core.protocol import JobPage

    page = _wire().ask(
        JobPage, "GET", "/v1/jobs", params={"limit": limit} | ({"state": state} if state else {})
    )
    for job in page.jobs:
        _show(job)
    if page.next or not page.jobs:
        typer.echo("There are more; raise --limit." if page.next else "There are no jobs.", err=True)


@jobs.command()
def cancel(
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Ids, or their first characters.")],
) -> None:
    """Stop jobs. A member's goes on while another member waits for it. Finished tiles are kept."""
    from urllib.parse import quote

    from emberline_core.protocol import Job

    wire = _wire()
    for identity in ids:
        _show(job := wire.ask(Job, "DELETE", f"/v1/jobs/{quote(identity, safe='')}"))
        if not job.is_over:
            typer.echo("Your wait is cancelled. The job goes on for the others.", err=True)
