"""The examples on real spectra, with the opacities that the test data hold in place of the published ones."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from support.servers import emberline

EXAMPLES = Path(__file__).parents[2] / "examples"


def held_opacities(shared, folder):
    """By the published source's name. CO's table is made once, in `folder`, on the points of the others."""
    tables = {name: shared / f"data/tables/{name}.h5" for name in ("H2O", "CO2", "CH4")}
    tables["CO"], lines = folder / "CO.h5", shared / "data/exomol/CO/12C-16O/Li2015"
    if not tables["CO"].exists():
        made = emberline(
            *("export", lines, "--like", tables["H2O"], "--out", tables["CO"]),
            *("--format", "taurex", "--method", "lpf", "--range", 0.45, 29.9, "--unit", "um"),
            *("--temperatures", "100,150,200,300,400,550,750,1000,1300,1700,2200,3000"),
            *("--pressures", ",".join(f"1e{power}" for power in range(-8, 4))),
        )
        assert made.returncode == 0, made.stderr
    held = {f"exomolop:{name}": path for name, path in tables.items()}
    held |= {"exomol:CO/12C-16O/Li2015": lines, "hitran:H2O": shared / "data/hitran/H2O.data"}
    return held | {f"cia:{pair}": shared / f"data/cia/{pair}_wide.cia.bz2" for pair in ("H2-H2", "H2-He")}


def local_example(name, shared, folder):
    """The config of a copy in `folder`, whose data are fetched and whose sources need no network."""
    copy = shutil.copytree(EXAMPLES / name, folder / name, dirs_exist_ok=True)
    subprocess.run([sys.executable, EXAMPLES / "fetch.py", copy], check=True, capture_output=True)
    text = (copy / "fit.toml").read_text()
    for source, path in held_opacities(shared, folder).items():
        text = text.replace(f'"{source}"', f'"{path.as_posix()}"')
    assert "exomolop" not in str(tomllib.loads(text))
    (copy / "fit.toml").write_text(text)
    return copy / "fit.toml"
