"""The command that does a fit's heavy work in advance, or says what that would cost."""

from typing import Annotated

import typer

from emberline.cli.console import progress_bar, show_warning
from emberline.cli.startup import ConfigPath, Overrides, configure_jax


def prepare(
    config: ConfigPath,
    overrides: Overrides = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only show the download, disk and time, and what is held.")
    ] = False,
) -> None:
    """Download and compute the opacities that a fit starts from. If it is stopped, it resumes."""
    from emberline.config.loading import load_config

    loaded = load_config(config, overrides or ())
    configure_jax()
    from emberline.fit.planning import Pace, Plan
    from emberline.fit.retrieval import Retrieval
    from emberline_core.errors import EmberlineError

    with progress_bar() as progress:
        pace = Pace(progress)
        progress("Planning", 0, None)
        plan = Plan(loaded, pace.service)
        print(plan.text(), flush=True)
        if dry_run:
            if plan.refusal:
                show_warning(plan.refusal)
            return
        if plan.refusal:
            raise EmberlineError(plan.refusal)
        pace.follow(plan)
        Retrieval(loaded, pace.service).prepare()
    print("The opacities are ready.")
