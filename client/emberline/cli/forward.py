"""The commands that compute a cross-section or a spectrum."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from emberline.cli import line_options as flags
from emberline.cli.console import progress_bar, show_warning
from emberline.cli.startup import ConfigPath, Overrides, configure_jax

if TYPE_CHECKING:
    from emberline.fit.retrieval import Retrieval

OutFile = Annotated[Path, typer.Option(metavar="FILE.csv", help="The file to write.")]


def xsec(
    source: flags.Source,
    bounds: flags.Bounds,
    unit: flags.Unit,
    points: Annotated[int, typer.Option(help="Evenly spaced in log wavenumber, both ends included.")],
    temperature: Annotated[float, typer.Option(metavar="K")],
    pressure: Annotated[float, typer.Option(metavar="BAR")],
    out: OutFile,
    method: Annotated[Literal["lpf", "modit"], typer.Option()] = "lpf",
    broadening: flags.Broadening = None,
    isotopologue: flags.Isotopologue = None,
    species: flags.Species = None,
    cutoff: flags.Cutoff = None,
    refresh: flags.Refresh = False,
) -> None:
    """Write wavenumber (cm-1) and cross-section (cm2 per molecule) at one temperature and pressure."""
    from emberline.files import check_writable, write_csv
    from emberline_core.errors import EmberlineError, spelt
    from emberline_core.grid import Grid

    grid = Grid(bounds, unit, points)  # type: ignore[arg-type]
    for name, value in (("temperature", temperature), ("pressure", pressure)):
        if not 0 < value < float("inf"):
            raise EmberlineError(f"--{name} is {value:g}. Give a positive, finite {name}.")
    check_writable(out)
    options = flags.line_options(broadening, isotopologue, species=species, cutoff=cutoff, refresh=refresh)
    configure_jax()
    from emberline.service.connection import connect

    with progress_bar() as progress, spelt("--"):
        cube = connect(progress=progress).cross_sections(
            source,
            grid,
            temperatures=[temperature],
            pressures=[pressure],
            method=method,
            **options,
        )
    write_csv(out, {"wavenumber": grid.wavenumber.tolist(), "cross_section": cube.values.ravel().tolist()})


def spectrum(
    config: ConfigPath,
    out: OutFile,
    overrides: Overrides = None,
    profile: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Also write the temperature and the gases at each pressure."),
    ] = None,
) -> None:
    """Write the model at each fitted pixel. Every physical parameter must be fixed."""
    from emberline.files import check_writable, write_csv
    from emberline.fit.simulate import write_orders
    from emberline_core.errors import EmberlineError

    if profile:
        check_writable(profile, flag="--profile")
        if profile.resolve() == out.resolve():
            raise EmberlineError("--out and --profile name the same file. Change one.")
    retrieval = _fixed_model(config, overrides or (), out)
    write_orders(out, retrieval.model_orders(), errors=False)
    if profile:
        write_csv(profile, retrieval.column.table({}))
    from emberline.results import checks, diagnostics

    emission = diagnostics.emission(retrieval, retrieval.exact, {})
    for finding in checks.pressure_findings(emission) + checks.cloud_findings(retrieval, {}):
        show_warning(finding)


def simulate(
    source: Annotated[Path, typer.Argument(help="A config, for its model; or a spectrum file.")],
    out: OutFile,
    noise: Annotated[
        float | None, typer.Option(help="Over the median flux, such as 0.16. Default: the data's errors.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    overrides: Overrides = None,
    observed: Annotated[
        bool, typer.Option("--observed", help="Take a config's data, not its model.")
    ] = False,
    unit: Annotated[str | None, typer.Option(help="Of a spectrum file that does not declare it.")] = None,
    medium: Annotated[str | None, typer.Option(metavar="vacuum|air", help="Likewise.")] = None,
) -> None:
    """Add Gaussian noise to a model or to an observed spectrum.

    With the config of a sequence, add its model to its frames instead, and write those as FILE.npz.
    """
    from dataclasses import replace

    from emberline.config.loading import load_config
    from emberline.fit.simulate import inject, with_noise, write_orders
    from emberline.spectra import read_orders, read_spectrum
    from emberline_core.errors import EmberlineError

    is_config = source.suffix.lower() == ".toml"
    own = load_config(source, overrides or ()).each_observation() if is_config else {}
    if any(each.sequence for each in own.values()):
        if noise is not None or observed:
            raise EmberlineError("A sequence keeps its own noise. Leave out --noise and --observed.")
        if out.suffix != ".npz" or out.resolve() in [each.data.path for each in own.values()]:
            raise EmberlineError("The frames are written as NumPy arrays. Give --out a new name with .npz.")
        inject(_fixed_model(source, overrides or (), out), out)
        return
    if not is_config:
        observed, orders = True, {each.name: each for each in read_spectrum(source, unit=unit, medium=medium)}
    elif observed:
        orders = {
            "_".join(filter(None, [name, order.name])): order
            for name, each in own.items()
            for order in read_orders(each.data)
        }
    else:
        retrieval = _fixed_model(source, overrides or (), out)
        orders = retrieval.model_orders()
        for each in filter(lambda segment: segment.scale.normalised, retrieval.segments):
            orders[each.name] = replace(each.order, flux=orders[each.name].flux * each.order.flux.mean())
    noisy = dict(zip(orders, with_noise(list(orders.values()), seed, noise, observed=observed), strict=True))
    comment = f"SIMULATED: noise with seed {seed} added to {'an observation' if observed else 'a model'}."
    write_orders(out, noisy, errors=True, comment=comment)


def _fixed_model(config: Path, overrides: Iterable[str], out: Path) -> "Retrieval":
    from emberline.config.loading import load_config
    from emberline.files import check_writable

    loaded = load_config(config, overrides)
    check_writable(out)
    configure_jax()
    from emberline.fit.retrieval import Retrieval
    from emberline.service.connection import connect

    with progress_bar() as progress:
        retrieval = Retrieval(loaded, connect(progress=progress), fixed=True)
        _ = retrieval.exact
    return retrieval
