"""A folder from DACE or HELIOS-K: raw float32 in cm2 per gram, one file for each temperature and pressure."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline_core.errors import EmberlineError
from emberline_server.formats.opacity_table import OpacityTable
from emberline_server.store.files import DamagedFileError, HeldFile

_NAME = re.compile(r"Out_(\d{1,7})_(\d{1,7})_(\d{1,6})_([np])(\d)(\d\d)\.bin")
_PER_WAVENUMBER = 100  # DACE's points in 1 cm-1
_THIRDS = {"33": 1 / 3, "66": 2 / 3, "67": 2 / 3}  # of a dex, which the names cut to two digits


def is_dace(file: HeldFile) -> bool:
    return _NAME.fullmatch(file.name) is not None


def read_dace(name: str, files: Sequence[HeldFile]) -> OpacityTable:
    """Of files that are all `is_dace`."""
    found: dict[tuple[float, float], HeldFile] = {}
    spans = {}
    for file in files:
        first, last, kelvin, sign, whole, decimals = re.findall(_NAME, file.name)[0]
        exponent = (int(whole) + _THIRDS.get(decimals, int(decimals) / 100)) * (-1 if sign == "n" else 1)
        if (other := found.setdefault((10.0**exponent, float(kelvin)), file)) != file:
            raise EmberlineError(f"{file.name} and {other.name} are for the same conditions. Remove one.")
        if int(first) >= int(last) or not int(kelvin):
            raise EmberlineError(f"{file.name} is named for no range or no temperature. Correct its name.")
        spans[file] = int(first), int(last)
    pressure, temperature = (sorted(set(axis)) for axis in zip(*found, strict=True))
    if len(pressure) < 2 or len(temperature) < 2:
        raise EmberlineError(
            f"{name} needs two temperatures and two pressures at least. Add more files. If it is an atom "
            "that DACE has at one pressure only, use its lines, such as kurucz:Fe."
        )
    if lacking := [pair for pair in product(pressure, temperature) if pair not in found]:
        raise EmberlineError(
            f"{name} lacks {len(lacking)} of its files, such as that for {lacking[0][1]:g} K and "
            f"{lacking[0][0]:.3g} bar. Fetch those, or remove all of that temperature or pressure."
        )
    density = _density(spans)
    # The point at zero has no logarithm.
    start = max(max(low for low, _ in spans.values()) * density, 1)
    stop = min(high for _, high in spans.values()) * density
    if stop - start < 2:
        raise EmberlineError(f"The files of {name} share no wavenumbers. Keep those of one range.")
    grid = [[found[bar, kelvin] for kelvin in temperature] for bar in pressure]
    skipped = {file: start - low * density for file, (low, _) in spans.items()}
    notice = f"The files of {name} are taken to have steps of {1 / density:g} cm-1, where DACE's have 0.01."
    return OpacityTable(
        np.array(pressure),
        np.array(temperature),
        np.arange(start, stop) / density,
        read=partial(_read, grid, skipped),
        unit=1.0,
        is_per_gram=True,
        notices=(notice,) * (density != _PER_WAVENUMBER),
    )


def _density(spans: dict[HeldFile, tuple[int, int]]) -> int:
    """The points in 1 cm-1, by the files' sizes. A file may also hold the end of its range."""
    sizes = {file: file.path.stat().st_size for file in spans}
    counted = Counter(round(sizes[file] / 4 / (high - low)) for file, (low, high) in spans.items())
    density = _PER_WAVENUMBER if _PER_WAVENUMBER in counted else counted.most_common(1)[0][0]
    density = density if density in (1, 2, 5, 10, 20, 200, 500, 1000) else _PER_WAVENUMBER
    for file, (low, high) in spans.items():
        if sizes[file] - (whole := 4 * density * (high - low)) not in (0, 4):
            raise DamagedFileError(file, f"has {sizes[file]:,} bytes where its name calls for {whole:,}")
    return density


def _read(
    grid: list[list[HeldFile]],
    skipped: dict[HeldFile, int],
    pressures: range,
    temperatures: range,
    points: range,
) -> NDArray[Any]:
    def row(file: HeldFile) -> NDArray[Any]:
        values = np.fromfile(file.path, "<f4", len(points), offset=4 * (skipped[file] + points.start))
        if len(values) < len(points):
            raise DamagedFileError(file, "is cut short")
        return values

    return np.array([[row(grid[level][each]) for each in temperatures] for level in pressures])
