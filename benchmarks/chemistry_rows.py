"""What equilibrium chemistry costs."""

import tomllib

from bench import row, take_turns
from fit_rows import POINT, held
from inputs import write_config


@row("{share:.0%}: {own:.1f} of {whole:.1f} ms")
def chemistry(bench):
    band = bench.inputs.band()
    tables, bulk = tomllib.loads(band.read_text()), {"metallicity": (-1, 1), "c_to_o": (0.1, 1.2)}
    tables["data"]["path"] = band.with_name("data.csv")
    tables["atmosphere"]["chemistry"], tables["absorbers"]["13CO"]["ratio_to"] = "equilibrium", "CO"
    bulk |= {"log10_kzz": (4, 10), "ratio_13CO": (10, 200)}
    tables["parameters"] = {name: each for name, each in tables["parameters"].items() if "mmr" not in name}
    tables["parameters"] |= {name: {"uniform": each} for name, each in bulk.items()}
    config = write_config(bench.empty("chemistry-config") / "fit.toml", tables)
    point = POINT | {"metallicity": 0.0, "c_to_o": 0.59, "log10_kzz": 8.0, "ratio_13CO": 70.0}
    side = bench.ours(held(bench, "chemistry"), "coarse", config, {}, point)
    whole, own = take_turns(side, side.also("composition", config, point))
    return {"whole": 1e3 * whole, "own": 1e3 * own, "share": own / whole}
