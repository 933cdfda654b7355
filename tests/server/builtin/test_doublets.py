"""builtin:Na and builtin:K."""

import numpy as np
import pytest

import emberline as el


@pytest.mark.parametrize(("element", "bounds"), [("Na", (0.575, 0.6)), ("K", (0.755, 0.785))])
def test_a_table_of_a_doublet_is_the_formula(element, bounds):
    grid, kelvin, bar = el.Grid(bounds, "um", 60), np.array([830.0, 1170.0]), np.array([2e-3, 0.7])
    table = el.connect().table(f"builtin:{element}", grid, pressures=bar, temperature_range=(800, 1200))
    direct = el.AlkaliDoublet(element, grid).cross_section(kelvin, bar)
    assert direct.max() > 1e-18
    np.testing.assert_allclose(table.cross_section(kelvin, bar), direct, rtol=0.01)


def test_a_doublet_has_a_range_and_no_options():
    service, grid = el.connect(), el.Grid((0.58, 0.6), "um", 20)
    with pytest.raises(el.EmberlineError, match="100 to 4000 K"):
        service.table("builtin:Na", grid, pressures=[1], temperature_range=(800, 5000))
    with pytest.raises(el.EmberlineError, match="`cutoff`"):
        service.table("builtin:Na", grid, pressures=[1], temperature_range=(800, 900), cutoff=5)
    with pytest.raises(el.EmberlineError, match="has no lines"):
        service.lines("builtin:K", grid)
