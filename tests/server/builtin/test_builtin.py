"""The built-in CO lines and H2-H2 continuum. `pytest -s` prints the figures in docs/builtin-data.md."""

import ast
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from emberline_core.constants import C2, SPEED_OF_LIGHT
from emberline_core.lines import DEFAULT_CUTOFF
from emberline_server.builtin import carbon_monoxide as co
from emberline_server.builtin import diatomic, hydrogen_continuum


@pytest.fixture(scope="module")
def builtin():
    lines, labels = co.labelled_lines()
    return SimpleNamespace(lines=lines, labels=labels)


@pytest.fixture(scope="module")
def li2015(shared, builtin):
    """The real list. `match` is the index in it of each built-in line."""
    stem = shared / "data/exomol/CO/12C-16O/Li2015/12C-16O__Li2015"
    energy, degeneracy, j, v = np.loadtxt(f"{stem}.states.bz2", usecols=(1, 2, 3, 4)).T
    transitions = np.loadtxt(f"{stem}.trans.bz2")
    upper, lower = transitions[:, :2].astype(int).T - 1
    temperature, partition_function = np.loadtxt(f"{stem}.pf").T
    wavenumber = energy[upper] - energy[lower]

    def strength(at):
        weight = degeneracy[upper] * transitions[:, 2] / (8 * np.pi * SPEED_OF_LIGHT * wavenumber**2)
        thermal = np.exp(-C2 * energy[lower] / at) * -np.expm1(-C2 * wavenumber / at)
        return weight * thermal / np.interp(at, temperature, partition_function)

    labels = np.column_stack([j[upper], v[upper], j[lower], v[lower]]).astype(int)
    index = {tuple(label): row for row, label in enumerate(labels.tolist())}
    fitted = (j % 4 < 2) & (v % 3 != 2)
    return SimpleNamespace(
        wavenumber=wavenumber,
        lower_energy=energy[lower],
        einstein_a=transitions[:, 2],
        strength=strength,
        upper_v=labels[:, 1],
        delta_v=labels[:, 1] - labels[:, 3],
        unseen=~fitted[upper] & ~fitted[lower],
        match=np.array([index[tuple(label)] for label in builtin.labels.tolist()]),
        temperature=temperature,
        partition_function=partition_function,
    )


@pytest.fixture(scope="module")
def hitran_continuum(shared):
    rows = [row.split() for row in (shared / "data/cia/H2-H2_4000-4700.cia").read_text().splitlines()]
    temperature = np.array([row[4] for row in rows if len(row) > 2], dtype=float)
    values = np.array([row for row in rows if len(row) == 2], dtype=float).reshape(len(temperature), -1, 2)
    return temperature, values[0, :, 0], values[..., 1]


def worst_errors(builtin, li2015, chosen, title):
    """The largest errors in position and in strength at 2500 K, over chosen lines of the real list."""
    ours = chosen[li2015.match]
    assert ours.sum() == chosen.sum() > 0, "the built-in list lacks some of these lines"
    theirs = li2015.match[ours]
    position = np.abs(builtin.lines.wavenumber[ours] - li2015.wavenumber[theirs]).max()
    strength = np.abs(builtin.lines.strength(2500)[ours] / li2015.strength(2500)[theirs] - 1).max()
    print(f"\n{title}: {ours.sum()} lines, {position:.4f} cm-1, {strength:.1%}", end="")
    return position, strength


@pytest.mark.parametrize("held_out", [False, True], ids=["all", "neither level fitted"])
@pytest.mark.parametrize("delta_v", [1, 2, 3])
def test_the_strong_lines_of_every_band_match_li2015(builtin, li2015, delta_v, held_out):
    strength = li2015.strength(2500) * (li2015.delta_v == delta_v)
    strongest = np.zeros(li2015.upper_v.max() + 1)
    np.maximum.at(strongest, li2015.upper_v, strength)
    chosen = strength > 1e-3 * strongest[li2015.upper_v]
    if held_out:
        chosen &= li2015.unseen
    position, relative = worst_errors(builtin, li2015, chosen, f"dv = {delta_v}, held out: {held_out}")
    assert position < 0.01
    assert relative < 0.02


def test_no_line_is_far_wrong(builtin, li2015):
    listed = np.isin(np.arange(len(li2015.wavenumber)), li2015.match)
    position, strength = worst_errors(builtin, li2015, listed, "every line")
    assert position < 0.015
    assert strength < 0.05
    np.testing.assert_allclose(builtin.lines.einstein_a, li2015.einstein_a[li2015.match], rtol=0.05)
    np.testing.assert_allclose(builtin.lines.lower_energy, li2015.lower_energy[li2015.match], atol=0.05)


@pytest.mark.parametrize("temperature", [296, 1000, 2500, 3400, co.MAX_TEMPERATURE])
def test_the_list_is_complete_within_its_stated_limits(li2015, temperature):
    edges = np.arange(co.VALID_RANGE[0], co.VALID_RANGE[1] + 1, 50)
    strength = li2015.strength(temperature)
    bins = np.digitize(li2015.wavenumber, edges)
    total = np.bincount(bins, strength)[1:-1]
    listed = np.bincount(bins[li2015.match], strength[li2015.match])[1:-1]
    print(f"\n{temperature:g} K: at most {1 - (listed / total).min():.2%} missing", end="")
    assert (listed / total).min() > 0.99


def test_the_partition_function_matches_li2015(builtin, li2015):
    log_q = builtin.lines.isotopologues[0].log_partition_function(li2015.temperature)
    error = np.abs(np.exp(log_q) / li2015.partition_function - 1)
    to_limit = error[li2015.temperature <= co.MAX_TEMPERATURE].max()
    print(
        f"\npartition function: {to_limit:.1e} to {co.MAX_TEMPERATURE:g} K, {error.max():.1e} in all", end=""
    )
    assert to_limit < 5e-5
    assert error.max() < 3e-4


@pytest.mark.parametrize(
    ("label", "wavenumber", "einstein_a"),
    [  # From HITEMP 2019: upper J and v, then lower J and v.
        ((0, 2, 1, 0), 4256.217138, 1.030),
        ((1, 2, 0, 0), 4263.837195, 0.3487),
        ((8, 2, 7, 0), 4288.289771, 0.5198),
        ((21, 2, 20, 0), 4324.409823, 0.5959),
    ],
)
def test_published_lines(builtin, label, wavenumber, einstein_a):
    (row,) = np.flatnonzero((builtin.labels == label).all(axis=1))
    assert builtin.lines.wavenumber[row] == pytest.approx(wavenumber, abs=0.005)
    assert builtin.lines.einstein_a[row] == pytest.approx(einstein_a, rel=0.02)


def test_a_published_strength(builtin):
    """HITEMP's 2-0 R(7) at 296 K, which includes the terrestrial abundance."""
    row = np.abs(builtin.lines.wavenumber - 4288.2898).argmin()
    assert np.exp(builtin.lines.log_strength[row]) * 0.986544 / 3.471e-21 == pytest.approx(1, abs=0.02)


def test_the_first_overtone_turns_back_at_r51(builtin):
    overtone = np.flatnonzero(builtin.labels[:, 1] - builtin.labels[:, 3] == 2)
    head = overtone[-1]
    assert builtin.labels[head].tolist() == [52, 2, 51, 0]
    assert builtin.lines.wavenumber[head] == pytest.approx(4360.1039, abs=0.005)


def test_the_partition_function_at_296_k_is_that_of_tips():
    log_q = co.lines().isotopologues[0].log_partition_function(296)
    assert np.exp(log_q) == pytest.approx(107.4205, rel=2e-5)


def test_the_list_is_sorted_cached_and_serves_any_window():
    lines = co.lines()
    assert lines is co.lines()
    assert np.all(np.diff(lines.wavenumber) >= 0)
    assert np.isfinite(lines.log_strength).all()
    assert lines.width.shape == lines.width_exponent.shape == (1, len(lines))
    assert (lines.molecule, lines.mass, lines.cutoff) == ("CO", 27.9949, DEFAULT_CUTOFF)
    assert lines.temperature_range == (1, 9000)
    assert len(lines.near(4345, 4372)) > 100
    assert len(lines.near(20000, 20010)) == 0


def test_the_solver_gives_the_exact_levels_of_a_morse_oscillator():
    depth, steepness, mass = 80000.0, 2.4, 7.0
    radius = np.linspace(0.7, 2.2, 130)
    potential = depth * (1 - np.exp(-steepness * (radius - 1.1))) ** 2
    kinetic = diatomic.kinetic_constant(mass)
    levels = diatomic.solve(radius, mass, potential, kinetic / radius**2, max_v=15, max_j=20)
    half = np.arange(16) + 0.5
    exact = 2 * steepness * np.sqrt(kinetic * depth) * half - kinetic * steepness**2 * half**2
    np.testing.assert_allclose(levels.energy[0], exact - exact[0], atol=1e-5)


def test_the_continuum_matches_hitran(hitran_continuum):
    temperature, wavenumber, expected = hitran_continuum
    *axes, coefficient = hydrogen_continuum.table()
    interpolate = RegularGridInterpolator(axes, np.log(coefficient))
    error = np.abs(np.exp(interpolate((temperature[:, None], wavenumber))) / expected - 1)
    held_out = error[1::2][temperature[1::2] < hydrogen_continuum.MAX_TEMPERATURE]
    rms = np.sqrt(np.mean(held_out**2))
    print(
        f"\ncontinuum: held out {rms:.1%} rms, {held_out.max():.1%} at worst; all {error.max():.1%}", end=""
    )
    assert rms < 0.03
    assert error.max() < 0.07


def test_the_continuum_spans_its_stated_ranges_and_peaks_at_the_fundamental_of_h2():
    temperature, wavenumber, coefficient = hydrogen_continuum.table()
    assert coefficient.shape == (len(temperature), len(wavenumber))
    assert tuple(temperature[[0, -1]]) == hydrogen_continuum.TEMPERATURE_RANGE
    assert tuple(wavenumber[[0, -1]]) == hydrogen_continuum.VALID_RANGE
    assert np.all(np.diff(temperature) > 0)
    assert np.all((coefficient > 5e-46) & (coefficient < 2e-44))
    np.testing.assert_allclose(wavenumber[coefficient.argmax(axis=1)], 4161, atol=50)


@pytest.mark.validation
def test_the_script_reproduces_the_constants(shared):
    script = Path(__file__).parents[3] / "tools/fit_builtin.py"
    printed = subprocess.check_output([sys.executable, script, shared / "data"], text=True)
    fit = {line.targets[0].id: ast.literal_eval(line.value) for line in ast.parse(printed).body}
    # The high powers of the potential trade off against each other, so compare the levels they give.
    np.testing.assert_allclose(
        co.levels(fit["POTENTIAL"], fit["ROTATION"]).energy, co.levels().energy, atol=1e-3
    )
    np.testing.assert_allclose(fit["DIPOLE"], co.DIPOLE, rtol=1e-4)
    assert (fit["WIDTH"], fit["WIDTH_EXPONENT"]) == (co.WIDTH, co.WIDTH_EXPONENT)
    np.testing.assert_allclose(fit["SERIES"], hydrogen_continuum.SERIES, atol=2e-4)
