"""Cross-sections in the HDF5 layout of ExoMolOP, which petitRADTRANS 3, TauREx 3 and exo_k all read."""

import math
import re
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import h5py
import numpy as np

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid

Format = Literal["petitradtrans", "taurex", "ktable"]

_FEWEST_IN_A_BIN = 30
# Gauss-Legendre points on each part of g. The usual 16 miss a band's transmission by up to 0.03.
_G_PARTS, _G_POINTS = (0.0, 0.3, 0.9, 0.99, 1.0), (16, 20, 8, 4)


class Cube(NamedTuple):
    molecule: str
    mass: float
    source: str
    isotopologues: dict[str, float]  # name -> share
    temperature: Floats  # ascending, like the two below
    pressure: Floats
    wavenumber: Floats
    cross_section: Floats  # (temperature, pressure, wavenumber), cm2


def wavenumbers_like(path: Path, low: float, high: float) -> Floats:
    """Those of another table, from `low` to `high`. petitRADTRANS needs all its tables on one grid."""
    try:
        with h5py.File(path) as file:
            wavenumber = np.asarray(file["bin_edges"], np.float64)
    except (OSError, KeyError):
        raise EmberlineError(f"{path} is no HDF5 table with bin_edges. Give a line-by-line table.") from None
    wavenumber = wavenumber[(wavenumber >= low) & (wavenumber <= high)]
    if len(wavenumber) < 2:
        raise EmberlineError(f"{path} has no wavenumbers from {low:g} to {high:g} cm-1. Change --range.")
    grid = Grid((wavenumber.min(), wavenumber.max()), "cm-1", len(wavenumber))
    if np.abs(grid.position(wavenumber) - np.arange(grid.points)).max() > 0.01:
        raise EmberlineError(f"The points of {path} do not ascend evenly in log wavenumber. Use --points.")
    return wavenumber


def bin_edges(grid: Grid, resolving_power: float) -> Floats:
    """Those of the whole bins that fit on the grid, from its low end."""
    count = (
        math.floor(grid.step * (grid.points - 1) * resolving_power) if 0 < resolving_power < math.inf else 0
    )
    if count < 1:
        raise EmberlineError(
            f"No bin of resolving power {resolving_power:g} fits. Widen the range, or raise it."
        )
    if (points := 1 / (resolving_power * grid.step)) < _FEWEST_IN_A_BIN:
        raise EmberlineError(
            f"A bin would hold {points:.0f} points, and needs {_FEWEST_IN_A_BIN}. Give enough points to "
            "resolve the lines, or lower the resolving power."
        )
    return grid.bounds[0] * np.exp(np.arange(count + 1) / resolving_power)


def quadrature() -> tuple[Floats, Floats]:
    """The values of g, and their weights."""
    samples, weights = [], []
    for start, width, count in zip(_G_PARTS, np.diff(_G_PARTS), _G_POINTS, strict=False):
        nodes, shares = np.polynomial.legendre.leggauss(count)
        samples.append(start + width * (nodes + 1) / 2)
        weights.append(width * shares / 2)
    return np.concatenate(samples), np.concatenate(weights)


def k_coefficients(cube: Cube, edges: Floats) -> Floats:
    """(temperature, pressure, bin, g): the cross-section that the share g of each bin lies below."""
    bins = np.split(cube.cross_section, np.searchsorted(cube.wavenumber, edges), axis=-1)[1:-1]
    quantiles = [np.quantile(each, quadrature()[0], axis=-1, method="hazen") for each in bins]
    return np.transpose(quantiles, (2, 3, 0, 1))


def petitradtrans_species(cube: Cube, *, natural: bool) -> tuple[Path, str]:
    """The folder under input_data in which petitRADTRANS looks, and its name for the table."""
    main = max(cube.isotopologues, key=cube.isotopologues.__getitem__)
    atoms = [  # from ExoMol's 1H-2H-16O, HITRAN's HD(16O), or an element's symbol
        ("2", "H") if element == "D" else (mass or "1" * (element == "H"), element)
        for mass, element, count in re.findall(r"\(?(\d*)([A-Z][a-z]?)\)?(\d*)", re.sub("_I+$", "", main))
        for _ in range(int(count or 1))
    ]
    formula = re.findall(r"[A-Z][a-z]?", cube.molecule)
    if sorted(formula) == sorted({element for _, element in atoms}):
        atoms.sort(key=lambda atom: formula.index(atom[1]))
    elements = _counted([element for _, element in atoms])
    if natural or not all(mass for mass, _ in atoms):
        name = "-".join([*elements, "NatAbund"])
    else:
        name = "-".join(_counted([mass + element for mass, element in atoms]))
    charge = {0: "", 1: "_+"}.get(count := cube.molecule.count("+"), f"_{count}+")
    source = "Emberline" if natural or list(cube.isotopologues.values()) == [1] else "EmberlineMix"
    folder = Path("opacities/lines/line_by_line", "".join(elements) + charge, name + charge)
    return folder, f"{name}{charge.replace('+', 'p')}__{source}"


def _counted(atoms: list[str]) -> list[str]:
    runs = ((atom, len(list(run))) for atom, run in groupby(atoms))
    return [f"{atom}{count}" if count > 1 else atom for atom, count in runs]


def usual_path(out: Path, cube: Cube, kind: Format, resolving_power: float, *, natural: bool) -> Path:
    """Where a table belongs in the folder `out`. The readers take its species and its kind from that."""
    span = f"{1e4 / cube.wavenumber[-1]:.4g}-{1e4 / cube.wavenumber[0]:.4g}mu"
    if kind != "petitradtrans":
        ending = "xsec" if kind == "taurex" else "ktable"
        return out / f"{cube.molecule}__Emberline.R{resolving_power:.0f}_{span}.{ending}.TauREx.h5"
    folder, species = petitradtrans_species(cube, natural=natural)
    entered = max(n for n in range(len(folder.parts) + 1) if not n or out.parts[-n:] == folder.parts[:n])
    power = re.sub(r"\+0?", "", f"{resolving_power:.0e}")
    return out.joinpath(*folder.parts[entered:], f"{species}.R{power}_{span}.xsec.petitRADTRANS.h5")


def write(path: Path | BinaryIO, cube: Cube, edges: Floats | None = None) -> None:
    """A line-by-line table, or with `edges` a correlated-k one."""
    with h5py.File(path, "w") as file:

        def add(name: str, values: Any, units: str | None = None) -> None:
            dataset = file.create_dataset(name, data=values)
            if units:
                dataset.attrs["units"] = units

        file.attrs["source"] = cube.source
        add("mol_name", np.array([cube.molecule.encode()]))
        add("DOI", np.array([b"none"]))
        add("mol_mass", [cube.mass], "AMU")
        add("t", cube.temperature, "K")
        add("p", cube.pressure, "bar")
        if edges is None:
            add("bin_edges", cube.wavenumber, "cm^-1")  # the points themselves, despite the name
            add("xsecarr", cube.cross_section.swapaxes(0, 1), "cm^2/molecule")
            return
        samples, weights = quadrature()
        add("bin_edges", edges, "cm^-1")
        add("bin_centers", (edges[:-1] + edges[1:]) / 2, "cm^-1")
        add("samples", samples)
        add("weights", weights)
        add("ngauss", len(samples))
        add("kcoeff", k_coefficients(cube, edges).swapaxes(0, 1), "cm^2/molecule")
