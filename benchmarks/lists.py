"""SIMULATED line lists in ExoMol's format, and SIMULATED CIA in HITRAN's.

A list has about one strong line in each cm-1, and each further line is weaker and hotter, as in hot water's.
The bands have roughly the places and the strengths of the real molecules'. Nothing finer is real.
"""

import bz2
import shutil
from pathlib import Path

import numpy as np

from emberline_core.constants import C2, SPEED_OF_LIGHT
from support.synthetic import ExomolList, as_bytes, cia_rows

# The isotopologue, its strong lines in each cm-1, and its bands: the centre and the width in cm-1, and log10
# of the strongest lines' strength at 1500 K, in cm per molecule.
MOLECULES = {
    "H2O": (
        "H2O/1H2-16O",
        1,
        [(1600, 130, -19.7), (3750, 130, -19.8), (5330, 130, -20.7), (7250, 140, -20.8), (8800, 140, -22.1)],
    ),
    "CO": ("CO/12C-16O", 0.3, [(2120, 45, -18.5), (4250, 35, -20.6), (6330, 35, -22.8)]),
    "13CO": ("CO/13C-16O", 0.3, [(2075, 45, -18.5), (4160, 35, -20.6), (6190, 35, -22.8)]),
    "CH4": (
        "CH4/12C-1H4",
        5,
        [(3020, 90, -20.3), (4330, 100, -21.5), (5900, 130, -22.3), (7300, 130, -22.9)],
    ),
    "NH3": ("NH3/14N-1H3", 3, [(3340, 100, -21.3), (4430, 80, -21.3), (5030, 80, -21.2), (6600, 100, -21.9)]),
    "H2S": ("H2S/1H2-32S", 1, [(2600, 90, -22.3), (3800, 90, -21.3), (5150, 90, -21.6), (6300, 90, -22.8)]),
    "CO2": ("CO2/12C-16O2", 3, [(2330, 30, -18.7), (3660, 45, -20.4), (4950, 50, -22), (6950, 30, -23.3)]),
    "HCN": ("HCN/1H-12C-14N", 2, [(3290, 45, -19.7), (4000, 45, -21.5), (4700, 45, -22), (6500, 45, -21.7)]),
}
_TOP = 42_000.0  # cm-1, of the states
_CHUNK = 200_000
_ROW = np.dtype([("upper", "S13"), ("lower", "S13"), ("mantissa", "S6"), ("exponent", "S5")])
_WIDTHS = {
    gas: [f"a0 {width * max(1 - j / 45, 0.25):.4f} {max(power - j / 80, 0.05):.3f} {j}" for j in range(51)]
    for gas, width, power in (("H2", 0.09, 0.6), ("He", 0.025, 0.45))
}


def partition_function(temperature):
    return 0.034 * temperature**1.5 / -np.expm1(-2300 / temperature) / np.expm1(-5300 / temperature) ** 2


def copy_strongest(folder: Path, copy: Path, count: int) -> Path:
    """A shorter list, from one that is not compressed."""
    shutil.copytree(folder.parent, copy, ignore=shutil.ignore_patterns("*.trans"))
    (path,) = folder.glob("*.trans")
    np.fromfile(path, _ROW, count).tofile(copy / folder.name / path.name)
    return copy / folder.name


def _bands(wavenumber, bands):
    return sum(10.0**level / np.cosh((wavenumber - centre) / width) for centre, width, level in bands)


def write_list(root: Path, name: str, count: int, low: float, high: float, *, packed: bool) -> Path:
    """`count` unsorted lines from `low` to `high` cm-1, the strongest near the top. Returns their folder."""
    slug, strong, bands = MOLECULES[name]
    dataset = ExomolList.random(1, path=f"{slug}/Simulated", hottest=6000, broad=_WIDTHS)
    dataset.partition_function = partition_function
    folder, random = dataset.write(root), np.random.default_rng([count, *name.encode()])

    # The states lie one in each of equal steps of energy, so that a line finds its own two without a search.
    states = int(np.clip(max(count / 10, 20 * _TOP / (high - low)), 50_000, 800_000))
    step = _TOP / states
    energy = ((np.arange(states) + random.random(states)) * step).round(6)
    j = (random.random(states) * np.minimum(np.sqrt(energy / 9) + 1, 50)).astype(int)
    rows = [
        f"{n + 1:12d} {e:12.6f} {2 * k + 1:6d} {k:7d}"
        for n, (e, k) in enumerate(zip(energy.tolist(), j.tolist(), strict=True))
    ]
    for path in folder.glob("*.bz2"):
        path.unlink()
    (folder / f"{dataset.stem}.states").write_bytes(as_bytes(rows))
    ids = np.array([row[:13] for row in rows], "S13")
    mantissas = np.array([f"{10 ** (n / 10_000):.4f}" for n in range(10_000)], "S6")
    exponents = np.array([f"E{n:+03d}\n" for n in range(-99, 99)], "S5")

    # log10 of Einstein's A, in the parts that the lower state, the upper one and their distance give.
    shifts = np.arange(int(low / step) + 2, int(high / step) - 1)
    by_shift = 8 * np.pi * SPEED_OF_LIGHT * (shifts * step) ** 2 * partition_function(1500.0)
    by_shift = np.log10(by_shift * (_bands(shifts * step, bands) + 1e-32))
    by_lower, by_upper = C2 * energy / 1500 / np.log(10), -np.log10(2 * j + 1)
    with (folder / f"{dataset.stem}.trans{'.bz2' * packed}").open("wb") as file:
        for start in range(0, count, _CHUNK):
            size = min(_CHUNK, count - start)
            rank = np.log10(1 + (start + size * random.random(size)) / (high - low) / strong)
            lower = (np.minimum(4500 + 4500 * rank, 30_000) / step * np.sqrt(random.random(size))).astype(int)
            shift = random.integers(0, len(shifts), size)
            upper = lower + shifts[shift]
            power, digits = np.divmod(
                (1e4 * (99 - 2.2 * rank + by_shift[shift] + by_lower[lower] + by_upper[upper])).astype(int),
                10_000,
            )
            text = np.empty(size, _ROW)
            text["upper"], text["lower"] = ids[upper], ids[lower]
            text["mantissa"], text["exponent"] = mantissas[digits], exponents[power]
            file.write(bz2.compress(text.tobytes()) if packed else text.tobytes())
    return folder


def write_cia(path: Path, pair: str) -> None:
    """From 1 to 5 um, and from 200 to 5000 K."""
    wavenumber, level = np.arange(1800.0, 10_300, 20), {"H2-H2": -44.0, "H2-He": -44.3}[pair]
    shape = _bands(wavenumber, [(500, 600, level + 0.3), (4300, 450, level), (8300, 500, level - 1.5)])
    blocks = [(kelvin, wavenumber, shape * kelvin / 1000) for kelvin in range(200, 5001, 200)]
    path.write_bytes(as_bytes(cia_rows(pair, blocks)))
