"""The fast sum over lines, and the condensed form of a list, against plain sums."""

from dataclasses import replace

import numpy as np
import pytest

from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_server.compute import condense
from emberline_server.compute.multipole import multipole_sum
from emberline_server.compute.voigt_lines import at_temperature, direct_sum
from emberline_server.conversion.stream import MergedStream, Part, common_columns, to_rows
from emberline_server.store.line_store import LineStore
from support.slow_physics import C2, relative_error, simulated_lines, voigt_sum

POINTS = np.geomspace(4345, 4350, 700)
PRESSURES = np.array([1e-7, 1e-3, 0.05, 1.0, 30.0])
PLAIN = simulated_lines(120, (4345, 4350), shift=0)
KINDS = {
    "plain": PLAIN,
    "shifted isotopologues": simulated_lines(120, (4345, 4350), masses=(18.0, 28.0, 30.0)),
    "natural widths": replace(PLAIN, einstein_a=np.geomspace(1e4, 1e10, 120)),
    "one width": replace(PLAIN, width=0 * PLAIN.width + 0.03, width_exponent=0 * PLAIN.width + 0.5),
    "no widths": replace(PLAIN, width=0 * PLAIN.width),
    "a short cut-off": simulated_lines(120, (4345, 4350), masses=(28.0, 30.0), cutoff=1.0),
}


def test_the_direct_sum_is_scipys():
    lines = KINDS["shifted isotopologues"]
    found = direct_sum(at_temperature(lines, 900), lines.cutoff, POINTS, PRESSURES) * CROSS_SECTION_UNIT
    for row, pressure in zip(found, PRESSURES, strict=True):
        assert relative_error(row, voigt_sum(lines, POINTS, 900, pressure), floor=0) < 3e-6


@pytest.mark.parametrize("temperature", [150, 2500])
@pytest.mark.parametrize("kind", KINDS)
def test_the_multipole_sum_is_the_direct_one(kind, temperature):
    lines = KINDS[kind]
    temperatures = temperature * np.array([1, 1.3])
    fast = multipole_sum(
        at_temperature(lines, temperatures, dtype=np.float32), lines.cutoff, POINTS, PRESSURES
    )
    slow = [direct_sum(at_temperature(lines, each), lines.cutoff, POINTS, PRESSURES) for each in temperatures]
    typical = 1e-3 if kind == "natural widths" else 3e-5
    for found, expected in zip(np.vstack(fast), np.vstack(slow), strict=True):
        assert relative_error(found, expected, floor=1e-3) < 1e-3
        assert found.sum() == pytest.approx(expected.sum(), rel=5e-5)
        assert (
            np.median(np.abs(found / np.maximum(expected, 1e-300) - 1)[expected > 1e-6 * expected.max()])
            < typical
        )


def test_each_line_ends_exactly_at_its_cut_off():
    lines, points = PLAIN[PLAIN.wavenumber < 4350], np.geomspace(4366, 4378, 3000)
    arguments = at_temperature(lines, [1000], dtype=np.float32), lines.cutoff, points, PRESSURES[1:]
    found, expected = multipole_sum(*arguments), direct_sum(*arguments)
    assert (expected == 0).any()
    np.testing.assert_allclose(found, expected, rtol=3e-3)
    assert np.abs(found[expected > 0] / expected[expected > 0] - 1).mean() < 3e-5


def crowded(count, shift=0.0, masses=(18.0,)):
    """Simulated lines in 0.2 cm-1, most of them weak and hot."""
    random, lines = np.random.default_rng(1), simulated_lines(count, (4345, 4345.2), masses=masses, cutoff=0)
    energy, j = 25_000 * random.random(count) ** 0.3, random.integers(0, 50, count)
    return replace(
        lines,
        lower_energy=energy,
        log_strength=np.log(10) * (random.normal(-22, 1.5, count) - energy / 12_000) - C2 * energy / 296,
        shift=shift * random.normal(-0.5, 0.5, count),
        width=np.array([[0.075], [0.004]]) * np.maximum(1 - j / 45, 0.25),
        width_exponent=np.maximum([[0.6], [0.45]] - j / 80, 0.05) + 10 * shift * random.normal(size=count),
        cutoff=25.0,
    )


def condensed(lines, folder):
    stored = LineStore(folder).keep(len(lines), common_columns(2), [to_rows(lines)], dict)
    content = condense.condense(MergedStream(lines[:0], [Part(stored)]), 434).pack()
    return condense.Condensed.unpack(content, lines[:0]), len(content)


@pytest.mark.parametrize("options", [{}, {"shift": 0.006}, {"masses": (18.0, 20.0)}], ids=str)
def test_a_condensed_list_serves_any_temperature_and_pressure(tmp_path, monkeypatch, options):
    monkeypatch.setattr(condense, "CHUNK_LINES", 7000)
    lines, points = crowded(12_000, **options), np.linspace(4344.9, 4345.3, 25)
    band, _ = condensed(lines, tmp_path)
    assert len(band.exact) < len(lines) / 20
    assert band.count(4000, 5000) == len(lines)
    assert 0 < band.record["measured_error"] < 3e-3
    for temperatures in map(np.array, ([80, 100], [333], [1024], [1400, 1777], [5000])):
        found, expected = (
            np.vstack(direct_sum(each, 25, points, PRESSURES[1:]))
            for each in (band.at(temperatures), at_temperature(lines, temperatures))
        )
        np.testing.assert_allclose(
            found.sum(axis=1), expected.sum(axis=1), rtol=1e-4 if "shift" in options else 5e-5
        )
        worst = max(relative_error(*pair, floor=1e-3) for pair in zip(found, expected, strict=True))
        assert worst < (5e-3 if "shift" in options else 1e-3)


def test_the_condensed_size_does_not_follow_the_number_of_lines(tmp_path):
    (few, small), (many, large) = (condensed(crowded(count), tmp_path) for count in (5000, 100_000))
    assert large < 1.3 * small
    assert many.at(np.array([1000])).strength.size < 1.3 * few.at(np.array([1000])).strength.size
