"""Write one small, SIMULATED example of each stored format, as stored/VERSION.zip.

    PYTHONPATH=tests python tests/promises/write_stored.py

Run it when a format's version changes. An archive of a released version is never rewritten or removed.
"""

import json
import os
import shutil
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import jax

import emberline as el
from emberline.spectra.frames import write_frames
from emberline_server.api.tokens import Tokens
from support.fits import EASY, flags, write_small
from support.processes import emberline
from support.sequences import PHASES, night
from support.servers import Server
from support.sites import Site
from support.stored import numbers, toy_model
from support.synthetic import ExomolList, as_bytes, cia_file, par_records


def write_homes(folder, scratch):
    """A server's home and a member's. Returns what a later version needs to use them."""
    (scratch / "toy.par").write_bytes(as_bytes(par_records(4, 4345, 4346)))
    (scratch / "toy.cia").write_bytes(cia_file())
    with Site() as site:
        dataset = site.add_exomol(ExomolList.random(4, 4345, 4346, hottest=1500))
        token = Tokens(folder / "server").create("example")
        with Server(scratch, "--workers", 1, home=folder / "server", **site.environment()) as server:
            member = el.connect(server.url, token=token, home=folder / "member")
            grid = el.Grid((4345, 4346), "cm-1", 2)
            member.lines(scratch / "toy.par", grid)
            member.cia(scratch / "toy.cia", grid)
            lines, cia = (record["request"]["source"] for record in member.records)
            sources = {"lines": lines, "cia": cia, "download": f"exomol:{dataset.path}"}
            values = {name: array.tolist() for name, array in numbers(member, sources).items()}
    for path in [*folder.rglob(".locks"), *folder.glob("*/compiled"), *folder.glob("*/hashes")]:
        shutil.rmtree(path)  # these name paths of this machine, and hold nothing to keep
    return {"token": token, "sources": sources, "numbers": values}


def write_results(folder, scratch):
    def stop_after_warm_up(stage, *amounts):
        if stage.startswith("Sampling"):
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        el.sample(toy_model, warmup=25, checkpoint=folder / "checkpoint.npz", progress=stop_after_warm_up)
    options = flags([*EASY, "sampler.chains=2", "sampler.warmup=25", "sampler.max_draws=8", "check.draws=3"])
    result = emberline("retrieve", write_small(scratch), "--out", scratch / "run", *options)
    assert result.returncode == 0, result.stderr
    shutil.copy(scratch / "run/posterior.nc", folder)
    (folder / "summary.json").write_text(
        (scratch / "run/summary.json").read_text().replace(str(scratch), ".")
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", el.EmberlineWarning)
    with tempfile.TemporaryDirectory() as name:
        folder, scratch = Path(name).resolve() / "stored", Path(name).resolve() / "scratch"
        os.environ.update(EMBERLINE_HOME=str(scratch / "home"), EMBERLINE_URL="", EMBERLINE_OFFLINE="1")
        folder.mkdir()
        scratch.mkdir()
        (folder / "expected.json").write_text(json.dumps(write_homes(folder, scratch)))
        write_results(folder, scratch)
        write_frames(folder / "frames.npz", [night(PHASES[:6], pixels=40)])
        print(shutil.make_archive(str(Path(__file__).with_name("stored") / el.__version__), "zip", folder))
