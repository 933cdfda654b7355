"""RADIS's side. It downloads nothing."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas
from radis import SpectrumFactory
from side import serve

ATMOSPHERE = 1.01325  # bar
ABUNDANCE = 0.997317


def table(folder):
    """A call gives one temperature and pressure. A short file sets it up, and arrays replace its lines."""
    lines = SimpleNamespace(**np.load(Path(folder, "lines.npz")))
    factory = SpectrumFactory(
        *lines.grid[[0, -1]],
        wstep=float(lines.step),
        molecule="H2O",
        isotope="1",
        mole_fraction=1e-9,
        truncation=25,
        neighbour_lines=0,
        cutoff=0,
        optimization="simple",  # "min-RMS" is slower, and errs as much here
        verbose=0,
        warnings=False,
    )
    factory.load_databank(path=str(Path(folder, "few.par")), format="hitran", db_use_cached=False)
    columns = {"wav": lines.wavenumber, "int": np.exp(lines.log_strength) * ABUNDANCE, "A": lines.einstein_a}
    columns |= {"airbrd": lines.width * ATMOSPHERE, "Tdpair": lines.exponent, "El": lines.lower_energy}
    attributes, factory.df0 = factory.df0.attrs, pandas.DataFrame(columns | {"selbrd": 0.1, "Pshft": 0.0})
    factory.df0.attrs = attributes
    own = factory.get_partition_function_interpolator("H2O", 1, "X")

    def one(kelvin, bar):
        """With the list's partition function in place of its own."""
        wavenumber, values = factory.eq_spectrum(kelvin, pressure=bar).get(
            "xsection", wunit="cm-1", Iunit="cm2"
        )
        ours = np.divide(*np.interp([kelvin, 296], lines.temperature, lines.q))
        scale = own.at(kelvin) / own.at(296) / ours / ABUNDANCE
        return np.interp(lines.grid[lines.points], wavenumber, values) * scale

    latest = []  # its first call is one of the three that are checked
    return lambda: latest.append(one(*lines.gases[1])), lambda: [
        one(*lines.gases[0]),
        latest[0],
        one(*lines.gases[2]),
    ]


serve(table)
