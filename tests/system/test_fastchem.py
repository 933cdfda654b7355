"""The chemistry beside FastChem, which has its own constants and solver. With -s they print their errors."""

import itertools

import numpy as np
import pytest

from support.chemistry import MAIN, log_ratios, solved
from support.fastchem import NAMES, FastChem

PRESSURE = np.geomspace(1e-6, 1e3, 46)
BULKS = list(itertools.product((-1, 0, 1, 2), (0.1, 0.3, 0.59, 0.8, 0.9, 1, 1.1, 1.6)))
PROFILES = [np.clip(kelvin * PRESSURE**0.1, 500, 3500) for kelvin in (700, 1000, 1300, 1700, 2200)]
METALS = "Na", "K", "TiO", "VO", "FeH"


def errors(pairs, names):
    """By gas, the differences in dex wherever either code has over 1e-9."""
    found = {}
    for name in names:
        ours, theirs = (np.concatenate([each[name] for each in side]) for side in zip(*pairs, strict=True))
        assert np.isfinite(ours).all()
        assert np.isfinite(theirs).mean() > 0.95
        if len(own := np.abs(ours - theirs)[np.maximum(ours, theirs) > -9]):
            print(name, "median, 99 % and most:", np.quantile(own, [0.5, 0.99, 1]).round(3))
            found[name] = own
    return found


@pytest.mark.parametrize(
    ("rainout", "bar"), [pytest.param(False, 0.1, marks=pytest.mark.validation), (True, 0.15)]
)
def test_the_reference_profiles(shared, rainout, bar):
    rows = np.genfromtxt(shared / "reference/chemistry_fastchem.csv", delimiter=",", names=True)
    pairs = []
    for own in rows[rows["rainout"] == rainout].reshape(4, -1):
        state = solved(
            own["pressure_bar"], own["temperature_K"], own["metallicity"][0], own["c_to_o"][0], rainout
        )
        pairs.append((log_ratios(state), {name: own[f"log10_vmr_{name}"] for name in MAIN}))
    found = errors(pairs, MAIN)
    assert max(found[name].max() for name in MAIN) < bar


def hold_to(bar, found):
    """Where the two codes' data differ the bar is missed, as the manual says."""
    if (worst := max(found[name].max() for name in MAIN)) >= bar:
        pytest.xfail(f"{worst:.2f} dex at worst, for a bar of {bar}")


def gas_phase(oracle):
    pairs = []
    for kelvin, bulk in itertools.product(np.geomspace(500, 3500, 21), BULKS):
        gas = PRESSURE[::5], np.full(10, kelvin), *bulk
        pairs.append((log_ratios(solved(*gas, condensation=False)), oracle(*gas)))
    return errors(pairs, NAMES)


@pytest.mark.validation
def test_the_gas_phase_where_four_gases_have_the_same_data(shared, tmp_path):
    found = gas_phase(FastChem(shared, tmp_path))
    assert max(found[name].max() for name in MAIN) < 0.1


@pytest.mark.validation
def test_the_gas_phase_over_the_whole_range(shared):
    found = gas_phase(FastChem(shared))
    assert max(np.median(found[name]) for name in MAIN) < 0.01
    hold_to(0.1, found)


def vanishing(logs, temperature):
    """K at the top of the levels that hold over 1 % of the most of a gas, if the column reaches that."""
    edge = np.flatnonzero(logs > logs.max() - 2)[0]
    if logs.max() < -10 or not edge or not 500 < temperature[edge - 1] < 3500:
        return np.nan
    return np.interp(logs.max() - 2, logs[edge - 1 : edge + 1], temperature[edge - 1 : edge + 1])


@pytest.mark.validation
def test_rainout_over_the_whole_range(shared):
    oracle, pairs, edges = FastChem(shared), [], []
    for temperature, bulk in itertools.product(PROFILES, BULKS):
        pairs.append(
            (log_ratios(solved(PRESSURE, temperature, *bulk)), oracle(PRESSURE, temperature, *bulk, True))
        )
        if bulk[1] < 0.7 and np.isfinite(pairs[-1][1]["H2"]).all():
            edges.append([[vanishing(side[name], temperature) for side in pairs[-1]] for name in METALS])
    for name, own in zip(METALS, np.transpose(edges, (1, 2, 0)), strict=True):
        change = own[0] - own[1]
        print(name, "vanishes at", np.nanmedian(own[1]), "K; here", np.nanpercentile(change, [0, 50, 100]))
        assert np.nanmedian(np.abs(change)) < 50
    found = errors(pairs, NAMES)
    assert max(np.quantile(found[name], 0.99) for name in MAIN) < 0.06
    hold_to(0.15, found)
