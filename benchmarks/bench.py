"""What the rows share: their register, their results, stores, commands and the sides' processes."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
from inputs import Inputs

from support.processes import run_measured

HERE = Path(__file__).resolve().parent
ROWS: dict[str, tuple[Callable, str]] = {}

# Freed memory is kept, as in Emberline's commands, and vector registers are used whole.
_BEST_SETTINGS = {
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1),
    "XLA_FLAGS": "--xla_cpu_prefer_vector_width=512",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
_ROUNDS = 5


class SkippedError(Exception):
    """Why a row cannot be measured here."""


def row(wording: str) -> Callable:
    """Register a function from a `Bench` to its figures, which `wording` words."""

    def register(function):
        ROWS[function.__name__.replace("_", "-")] = function, wording
        return function

    return register


class Side:
    """A task in a process of its own. It is prepared at once; `setup`, `first` and `peak` are of that."""

    def __init__(self, process, log, task):
        self._process, self._log, self._task = process, log, json.dumps(task, default=str)
        vars(self).update(self.ask())
        self.numbers = np.array(self.numbers)

    def ask(self):
        print(self._task, file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            if line.startswith("REPLY"):
                return json.loads(line.removeprefix("REPLY"))
        raise RuntimeError(
            f"{self._log.read_text()[-3000:]}\n{self._log.stem} ended with {self._process.wait()}."
        )

    def also(self, *task):
        return Side(self._process, self._log, task)

    def stop(self):
        self._process.kill()
        return self


def take_turns(*sides: Side) -> list[float]:
    """Each one's median seconds, from alternating rounds, so that a busy moment falls on all alike."""
    return np.median([[each.ask()["seconds"] for each in sides] for _ in range(_ROUNDS)], axis=0).tolist()


class Bench:
    def __init__(self, folder: Path, pythons: dict[str, Path], *, small: bool) -> None:
        self.inputs, self.small, self._pythons = Inputs(folder / "inputs", small=small), small, pythons
        self.work, self.file, self.cleanup = folder / "work", folder / "results.json", ExitStack()

    def results(self) -> dict:
        return json.loads(self.file.read_text()) if self.file.exists() else {}

    def measure(self, name: str) -> dict:
        function, wording = ROWS[name]
        figures = function(self)
        try:
            figures["text"] = wording.format(**figures)
        finally:  # a long row's figures are kept even if they cannot be worded
            self.file.write_text(json.dumps(self.results() | {name: figures}, indent=1))
        print(f"{name}: {figures['text']}", flush=True)
        return figures

    def figures(self, name: str) -> dict:
        """Another row's, measured now if the results lack them."""
        return self.results().get(name) or self.measure(name)

    def empty(self, name: str) -> Path:
        shutil.rmtree(folder := self.work / name, ignore_errors=True)
        folder.mkdir(parents=True)
        return folder

    def copy(self, store: Path, name: str) -> Path:
        """Of a store, without its compiled code, so that no row profits from another's work."""
        options = {
            "copy_function": os.link,
            "ignore": shutil.ignore_patterns("compiled"),
            "dirs_exist_ok": True,
        }
        return shutil.copytree(store, self.empty(name), **options)

    def use_empty_store(self, name: str) -> None:
        """In this process, until the row ends."""
        self.cleanup.enter_context(patch.dict(os.environ, EMBERLINE_HOME=str(self.empty(name))))

    def real_data(self) -> Path:
        folder = Path(os.environ.get("EMBERLINE_TEST_DATA", HERE.parents[1] / "shared")).resolve()
        if not (folder / "luhman16a").is_dir():
            raise SkippedError(f"the Luhman 16 A files are not in {folder}; set EMBERLINE_TEST_DATA")
        return folder

    def command(self, store: Path, *arguments, **variables) -> dict:
        seconds, peak = run_measured(arguments, {"EMBERLINE_HOME": str(store), **variables})
        return {"seconds": seconds, "peak": peak / 1e9}

    def fit(self, store: Path, *arguments, **variables) -> dict:
        """The figures of a command that writes a fit's results. Those stay beside its store."""
        out = self.empty(f"{store.name}-results")
        quick = ["--quick"] * (self.small and arguments[0] == "retrieve")
        figures = self.command(store, *arguments, *quick, "--out", out, **variables)
        summary = json.loads((out / "summary.json").read_text())
        if not summary.get("complete", True) or not (out / "report.html").exists():
            raise RuntimeError(f"The fit in {out} did not finish: {summary['warnings']}")
        verdict = "converged" if summary["converged"] else "NOT CONVERGED"
        kept = "timings", "warnings", "divergences", "self_check", "coarse"
        figures |= {"gradients": summary["gradient_evaluations"], "verdict": verdict}
        points = {name: [x["q05"], x["median"], x["q95"]] for name, x in summary["parameters"].items()}
        return figures | {key: summary.get(key) for key in kept} | {"posterior": points}

    def python(self, name: str) -> Path:
        if not self._pythons[name].exists():
            raise SkippedError(f"{name} is not installed at {self._pythons[name]}")
        return self._pythons[name]

    def ours(self, store: Path, *task) -> Side:
        path = os.pathsep.join([str(HERE.parent / "tests"), os.environ.get("PYTHONPATH", "")])
        return self._side(sys.executable, "emberline", task, EMBERLINE_HOME=store, PYTHONPATH=path)

    def peer(self, name: str, *task, bits: int = 64) -> Side:
        variables = {"HOME": self.empty(f"home-{name}"), "PYTHONPATH": "", "JAX_ENABLE_X64": bits == 64}
        return self._side(self.python(name), name, task, **variables, **_BEST_SETTINGS)

    def _side(self, python, name, task, **variables):
        log, environment = (
            self.work / f"{name}.log",
            os.environ | {key: str(x) for key, x in variables.items()},
        )
        with log.open("w") as errors:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors, "text": True}
            process = subprocess.Popen([python, HERE / f"with_{name}.py"], env=environment, **pipes)
        self.cleanup.callback(process.kill)
        return Side(process, log, task)
