"""The client's one door to opacities, whether the service is embedded or remote."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from emberline.files import user_path
from emberline.service.bundle import make_bundle
from emberline.service.embedded import Embedded
from emberline_core.cia import Cia
from emberline_core.errors import EmberlineError, EmberlineWarning, spelt
from emberline_core.grid import Floats, Grid
from emberline_core.lines import Lines
from emberline_core.mie import Mie
from emberline_core.opacity.table import Table
from emberline_core.product import Product
from emberline_core.progress import Progress, silent
from emberline_core.protocol import Cost
from emberline_core.requests import (
    DEFAULT_MAX_MMR_PER_GRAVITY,
    DEFAULT_TABLE_TOLERANCE,
    Bundle,
    CiaRequest,
    CrossSectionsRequest,
    LineOptions,
    LinesRequest,
    MieRequest,
    PartitionRequest,
    PhotospherePruning,
    Request,
    StrongLinesRequest,
    TableRequest,
    TilesRequest,
    is_source_name,
)
from emberline_core.settings import Settings
from emberline_core.tiles import GoneError, Tiles

if TYPE_CHECKING:
    import xarray

    from emberline.service.remote import Remote


_RUNGS_PER_OCTAVE = 4
_MENDINGS = 5


class Backend(Protocol):
    def upload(self, bundle: Bundle, paths: Mapping[str, Path]) -> str:
        """Hand over the files that the service lacks, and return the bundle's source name."""

    def product(self, request: Request) -> Product:
        """The request's product, once it exists."""

    def tiles(self, names: Sequence[str]) -> Iterable[bytes]:
        """The contents of tiles that a product has named."""

    def cost(self, request: TableRequest | CiaRequest) -> Cost:
        """What the request would need, without doing it."""


def connect(
    url: str | None = None,
    *,
    token: str | None = None,
    home: str | Path | None = None,
    progress: Progress | None = None,
) -> "Service":
    """The opacity service.

    Args:
        url: A server's address. Default: EMBERLINE_URL; without one the service runs in this process.
        token: That server's bearer token. Default: EMBERLINE_TOKEN.
        home: The folder of the store and the caches. Default: EMBERLINE_HOME, or ~/.emberline.
        progress: Called with (description, done, total or None) during long work.
    """
    settings = Settings.load(url=url, token=token, home=home)
    report = progress or silent
    return Service(open_backend(settings, report), settings.home, report)


def open_backend(settings: Settings, progress: Progress) -> "Embedded | Remote":
    if settings.url:
        from emberline.service.remote import Remote

        return Remote(settings, progress)
    return Embedded(settings, progress)


class Service:
    """Lines, cross-sections, tables, CIA and the spheres of condensates. `connect` makes one.

    A source is a name such as "exomol:CO", or the path of an ExoMol folder, of a .par, HAPI .data or .cia
    file, or of a ready-made table. The line options are `species`, `isotopologue`, `broadening`, `cutoff`,
    `prune` and `refresh`.

    Attributes:
        records: The attributes of each product handed out: `provenance`, `citations`, `notices` and, for a
            table, `measured_error`.
    """

    records: list[dict[str, Any]]

    def __init__(self, backend: Backend, home: Path, progress: Progress) -> None:
        self._backend, self._home, self._progress = backend, home, progress
        self.records = []
        self._waited = 0.0  # seconds, for products

    def lines(self, source: str | Path, grid: Grid, **line_options: Any) -> Lines:
        """Every line within the cut-off of the grid."""
        return Lines.from_product(
            self._product(LinesRequest.checked(**self._fields(source, grid, line_options)))
        )

    def cross_sections(
        self,
        source: str | Path,
        grid: Grid,
        *,
        temperatures: ArrayLike,
        pressures: ArrayLike,
        method: Literal["lpf", "modit"] = "lpf",
        **line_options: Any,
    ) -> "xarray.DataArray":
        """Cross-sections in cm2 by (temperature, pressure, wavenumber), with K and bar in the order given."""
        import xarray

        request = CrossSectionsRequest.checked(
            temperatures=np.atleast_1d(temperatures).tolist(),
            pressures=np.atleast_1d(pressures).tolist(),
            method=method,
            **self._fields(source, grid, line_options),
        )
        variables = self._product(request).variables
        dimensions, values, units = variables["cross_section"]
        coordinates = {
            name: (name, variables[name].values, {"units": variables[name].units}) for name in dimensions
        }
        return xarray.DataArray(values, coordinates, dimensions, "cross_section", {"units": units})

    def table(
        self,
        source: str | Path,
        grid: Grid,
        *,
        pressures: ArrayLike,
        temperature_range: ArrayLike,
        tolerance: float = DEFAULT_TABLE_TOLERANCE,
        max_mmr_per_gravity: float = DEFAULT_MAX_MMR_PER_GRAVITY,
        method: Literal["auto", "lpf", "modit"] = "auto",
        **line_options: Any,
    ) -> Table:
        """An opacity table at the layers' own pressures, made of tiles that all tables of these lines share.

        Args:
            pressures: bar.
            temperature_range: (low, high) in K, or one such pair for each pressure. Ranges are rounded
                outward, so that a small change to a prior finds its table already held.
            tolerance: The relative error allowed in a spectrum.
            max_mmr_per_gravity: The largest mass mixing ratio over gravity, s2/cm, for which that must hold.
        """
        options: dict[str, Any] = {
            "tolerance": tolerance,
            "max_mmr_per_gravity": max_mmr_per_gravity,
            "method": method,
        }
        request = self._tiles_request(source, grid, pressures, temperature_range, **options, **line_options)
        for _ in range(_MENDINGS):
            with suppress(GoneError):  # the store was trimmed on the way, or is damaged
                return self._table(request)
        return self._table(request)

    def _hold(self, request: TilesRequest) -> None:
        """Have its tiles made, and fetched if the service is remote, without assembling a table."""
        product = self._product(request)
        if not product.variables:
            for _ in self._backend.tiles(Tiles(product.attributes, self._backend.tiles).names()):
                pass

    def _table(self, request: TilesRequest) -> Table:
        product = self._product(request)
        if product.variables:  # from an older server, or from its cache
            return Table.from_product(product)
        levels = np.array(request.pressures), np.array(product.attributes["request"]["temperature_ranges"])
        return Table._from_tiles(Tiles(product.attributes, self._backend.tiles), request.grid, *levels)

    def _tiles_request(
        self,
        source: str | Path,
        grid: Grid,
        pressures: ArrayLike,
        temperature_range: ArrayLike,
        *,
        max_mmr_per_gravity: float = DEFAULT_MAX_MMR_PER_GRAVITY,
        tolerance: Any = DEFAULT_TABLE_TOLERANCE,
        method: Any = "auto",
        **line_options: Any,
    ) -> TilesRequest:
        """What `table` asks for."""
        fields = self._fields(source, grid, line_options)
        if hasattr(pressures, "pressure"):
            raise EmberlineError("The pressures are an object. Pass `layers.pressure`.")
        levels = np.atleast_1d(pressures).tolist()
        ranges = _one_range_each(temperature_range, len(levels))
        header = self._header(fields)
        low, high = header.temperature_range
        if ranges.min() < low or ranges.max() > high:
            raise EmberlineError(
                f"{'' if header.coverage else 'The partition function of '}{source} covers {low:g} to "
                f"{high:g} K, and the table would span "
                f"{ranges.min():g} to {ranges.max():g} K. Keep the temperatures inside that range."
            )
        if fields["prune"] is not None:
            coolest, hottest = fields["prune"].temperature_range
            if coolest <= ranges.min() and ranges.max() <= hottest and coolest < hottest:
                low, high = max(low, coolest), min(high, hottest)
        if 0 < max_mmr_per_gravity < math.inf:
            max_mmr_per_gravity = float(f"1e{math.ceil(math.log10(max_mmr_per_gravity))}")
        return TilesRequest.checked(
            pressures=levels,
            temperature_ranges=_rounded_outward(ranges, low, high).tolist(),
            tolerance=tolerance,
            max_mmr_per_gravity=max_mmr_per_gravity,
            method=method,
            **fields,
        )

    def _strong_lines(self, source: str | Path, grid: Grid, temperature: float, **line_options: Any) -> Lines:
        """The strongest inside the grid, from what the service holds of a table's list."""
        request = StrongLinesRequest.checked(
            temperature=temperature, **self._fields(source, grid, line_options)
        )
        return Lines.from_product(self._backend.product(request))

    def header(self, source: str | Path, grid: Grid, **line_options: Any) -> Lines:
        """The list's molecule, masses and `temperature_range`. No lines are fetched."""
        return self._header(self._fields(source, grid, line_options))

    def _named_header(self, name: str, source: str | Path, grid: Grid, **options: Any) -> tuple[Lines, Any]:
        """An absorber's header and its `species`, which is its name if the source needs one and has none."""
        with spelt(f"absorbers.{name}."):
            try:
                return self.header(source, grid, **options), options.get("species")
            except EmberlineError as error:
                if options.get("species") or "`species`" not in str(error):
                    raise
            return self.header(source, grid, **options | {"species": name}), name

    def cia(
        self,
        source: str | Path,
        grid: Grid,
        *,
        outside: Literal["error", "zero"] = "error",
        refresh: bool = False,
    ) -> Cia:
        """One pair's collision-induced absorption. `outside` applies beyond the source's wavenumbers."""
        if not is_source_name(str(source)) and user_path(source).is_dir():
            raise EmberlineError(f"The CIA source {source} is a folder. Give each .cia file by itself.")
        request = CiaRequest.checked(source=self._name(source), grid=grid, outside=outside, refresh=refresh)
        return Cia.from_product(self._product(request))

    def mie(self, source: str | Path, grid: Grid, *, density: float | None = None) -> Mie:
        """Spheres of a condensate. Whole octaves of wavelength are computed, and serve any later grid.

        Args:
            source: "builtin:MgSiO3", "optool:NAME", "lxmie:NAME", or a file of wavelength in um, n and k.
            density: g/cm3. Default: the source's own.
        """
        if density is not None and not 0.01 <= density <= 30:
            raise EmberlineError(f"The density of {source} is {density:g}. Give `density` in g/cm3.")
        if not is_source_name(str(source)) and user_path(source).is_dir():
            raise EmberlineError(f"{source} is a folder. Give one file of optical constants.")
        name, shortest, longest = self._name(source), 1e4 / grid.bounds[1], 1e4 / grid.bounds[0]
        products = []
        for octave in range(math.floor(math.log2(shortest) + 1e-10), math.ceil(math.log2(longest) - 1e-10)):
            part = Grid((2.0**octave, 2.0 ** (octave + 1)), "um", 2)
            products.append(product := self._product(MieRequest.checked(source=name, grid=part)))
            first, last = product.attributes["wavelength_range"]
            if shortest < first * (1 - 1e-10) or longest > last * (1 + 1e-10):
                raise EmberlineError(
                    f"The optical constants of {source} cover {first:g} to {last:g} um, not all of "
                    f"{shortest:.4g} to {longest:.4g} um. Narrow the range, or use other constants."
                )
            if not (density := density or product.attributes["density"]):
                raise EmberlineError(
                    f"{source} does not give its material's density. Set `density`, in g/cm3."
                )
        return Mie.from_products(str(source), products, float(density or 0))

    def _header(self, fields: dict[str, Any]) -> Lines:
        request = PartitionRequest.checked(**{**fields, "prune": None})
        return Lines.from_product(self._backend.product(request))

    def _fields(self, source: str | Path, grid: Grid, line_options: dict[str, Any]) -> dict[str, Any]:
        """What every request for lines has, with each path turned into an upload."""
        options = dict(LineOptions.checked(**line_options))
        if isinstance(rule := options["prune"], PhotospherePruning):
            options["prune"] = rule.model_copy(update={"cia": self._name(rule.cia)})
        return {"source": self._name(source), "grid": grid, **options}

    def _name(self, source: str | Path) -> str:
        if isinstance(source, str) and is_source_name(source):
            return source
        if isinstance(source, str) and ("://" in source or not source.strip()):
            raise EmberlineError(f"{source!r} is no source. Give a name such as exomol:CO, or a local path.")
        return self._backend.upload(*make_bundle(user_path(source), self._home / "hashes", self._progress))

    def _product(self, request: Request) -> Product:
        started = time.perf_counter()
        product = self._backend.product(request)
        self._waited += time.perf_counter() - started
        self.records = [each for each in self.records if each["id"] != product.attributes["id"]]
        self.records.append(product.attributes)
        for notice in product.attributes["notices"]:
            warnings.warn(notice, EmberlineWarning, stacklevel=3)
        return product


def _one_range_each(temperature_range: ArrayLike, count: int) -> Floats:
    ranges = np.asarray(temperature_range, dtype=np.float64)
    if not count or ranges.shape not in ((2,), (count, 2)):
        raise EmberlineError(
            f"temperature_range has the shape {ranges.shape}, for {count} pressures. Give at least one "
            "pressure, and one (low, high) for all or for each."
        )
    ranges = np.broadcast_to(ranges, (count, 2))
    for low, high in ranges:
        if not 0 < low <= high < math.inf:
            raise EmberlineError(
                f"The temperature range [{low:g}, {high:g}] K is not positive and ascending. Correct it."
            )
    return ranges


def _rounded_outward(ranges: Floats, low: float, high: float) -> Floats:
    """Each range widened to rungs of 2^(k/4) K, but not beyond `low` and `high`, and never left empty."""
    rungs = np.arange(math.floor(math.log2(low) * _RUNGS_PER_OCTAVE), math.log2(high) * _RUNGS_PER_OCTAVE + 1)
    ladder = np.unique(
        [low, high, *np.clip([2.0 ** (rung / _RUNGS_PER_OCTAVE) for rung in rungs], low, high)]
    )
    below = np.minimum(ladder.searchsorted(ranges[:, 0], side="right") - 1, len(ladder) - 2)
    above = np.maximum(ladder.searchsorted(ranges[:, 1]), below + 1)
    return ladder[np.stack([below, above], axis=1)]
