"""A fit's result, in memory and in its folder."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray

from emberline.files import check_writable, staging, user_path
from emberline.fit.exact import Exact
from emberline.fit.public import Fit
from emberline.fit.retrieval import Retrieval
from emberline.inference import posterior as draws_format
from emberline.inference.posterior import Posterior
from emberline.results import diagnostics, tables
from emberline.results.summary import FORMAT_VERSION
from emberline_core.errors import EmberlineError, NewerFormatError, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUMMARY, DRAWS, REPORT = "summary.json", "posterior.nc", "report.html"
FIGURES = ("fit", "corner", "marginals", "profile", "species", "frames", "trail", "velocities", "components")
_DATASETS = ("spectra", "profile", "species", "frames", "trail", "velocities")
_DRAWN_FROM = {"fit": "spectra", "components": "velocities"}  # else the dataset of the figure's name


def check_output(out: Path, *, overwrite: bool) -> None:
    check_writable(out, is_folder=True)
    if (out / SUMMARY).exists() and not overwrite:
        try:
            is_finished = json.loads((out / SUMMARY).read_bytes())["complete"]
        except (OSError, ValueError, LookupError, TypeError):
            is_finished = True
        if is_finished:
            raise EmberlineError(
                f"{out} holds a finished result. Choose another --out, or add --overwrite "
                "(in Python, overwrite=True)."
            )


class Result:
    """What `retrieve` and `load_result` return. Printed, it is the table of the parameters.

    Attributes:
        summary: summary.json as a dict.
        posterior: The draws.
    """

    summary: dict[str, Any]
    posterior: Posterior

    def __init__(self, summary: dict[str, Any], posterior: Posterior) -> None:
        self.summary, self.posterior = summary, posterior
        self._datasets: dict[str, xarray.Dataset] = {}
        self._pointwise: xarray.Dataset | None = None

    @property
    def spectra(self) -> xarray.Dataset:
        """Along `pixel`: `order`, `coordinate` (as in the file), `wavenumber`, `flux` and `error`.

        `model` is the best fit, with any free continuum, and `noise` its errors with jitter. `band` holds the
        5, 50 and 95 % points of the model, and `band_with_gp` those with any correlated noise. `without` is
        the best fit with each absorber taken out. A result of 0.1 stored none of these, so they are computed
        from its config.
        """
        return self._dataset("spectra")

    def plot(self, name: str = "fit", parameters: Sequence[str] | None = None) -> "Figure":
        """A figure of the report: "fit", "corner", "marginals", "profile" or "species".

        A sequence has "frames", "trail", "velocities" and "components".

        Args:
            name: Which.
            parameters: For "corner" and "marginals", the names of those to show.
        """
        from emberline.results import corner, figures, sequence_figures

        if name not in FIGURES:
            raise EmberlineError(f"There is no figure {name!r}. {suggestion(name, FIGURES)}")
        if name in ("corner", "marginals"):
            draw = corner.corner_figure if name == "corner" else corner.marginals_figure
            return draw(self.summary["parameters"], self.posterior.samples, parameters)
        if name == "fit":
            return figures.fit_figure(self.spectra, simulated=self.summary["simulated"])
        if name == "profile":
            return figures.profile_figure(self._dataset("profile"))
        if name == "species":
            return figures.species_figure(self.spectra, self._dataset("species"))
        if (dataset := self._datasets.get(_DRAWN_FROM.get(name, name))) is None:
            raise EmberlineError(f"The figure {name!r} needs the finished fit of a sequence. Choose another.")
        if name == "components":
            return sequence_figures.components_figure(self.summary["sequences"])
        if name == "velocities":
            return sequence_figures.velocities_figure(dataset, self.summary["sequences"])
        return (sequence_figures.frames_figure if name == "frames" else sequence_figures.trail_figure)(
            dataset
        )

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        """Write the draws, the summary and the report into a folder, as `retrieve` does with an `out`."""
        check_output(folder := user_path(out), overwrite=overwrite)
        self._dataset("profile")
        self._write(folder)
        self._write_report(folder)

    def __repr__(self) -> str:
        doubts = [f"Warning: {each}" for each in self.summary["warnings"]]
        return "\n".join([tables.text(self.summary), *doubts, tables.verdict(self.summary)])

    def _repr_html_(self) -> str:
        from emberline.results.report import render

        return render("table.html.jinja", self.summary)

    @property
    def _config(self) -> dict[str, Any]:
        config = self.summary["config"]
        if "background_vmr" in config["atmosphere"]:  # 0.1 also listed the default that this replaces
            config = config | {"atmosphere": {**config["atmosphere"]}}
            config["atmosphere"].pop("background_mmr", None)
        return config

    def _dataset(self, name: str) -> xarray.Dataset:
        if "profile" not in self._datasets:
            try:
                retrieval = Fit(self._config)._retrieval
            except EmberlineError as error:
                raise EmberlineError(f"This result holds no spectra, and its config fails: {error}") from None
            with jax.enable_x64(True):
                self._diagnose(retrieval, Exact(retrieval))
        if name not in self._datasets:
            raise EmberlineError('This fit has only sequences, and no spectra. Plot its "frames" or "trail".')
        return self._datasets[name]

    def _diagnose(self, retrieval: Retrieval, exact: Exact) -> list[diagnostics.Emission]:
        if retrieval.segments:
            spectra = diagnostics.spectra_dataset(retrieval, self.posterior, exact)
            self._datasets |= {"spectra": spectra, "species": diagnostics.species_dataset(spectra)}
        best = self.posterior.optimum
        emission = diagnostics.emission(retrieval, exact.strips_at(best), best)
        self._datasets["profile"] = diagnostics.profile_dataset(retrieval, self.posterior, emission)
        return emission

    def _write(self, folder: Path) -> None:
        """The draws, and last the summary. Without diagnostics, an earlier result's report goes."""
        tree = self.posterior._tree()
        tree.attrs["problems"] = json.dumps(self.posterior.problems)
        for name, row in self.summary["parameters"].items():
            if "unit" in row:
                tree["posterior"][name.partition("[")[0]].attrs.update(
                    {key: row[key] for key in ("upper_limit", "lower_limit") if key in row},
                    units=row["unit"],
                    long_name=row["meaning"],
                )
        if self._pointwise is not None:
            tree["log_likelihood"] = self._pointwise
        best = {
            name: ([f"{name}_dim_{axis}" for axis in range(np.ndim(value))], value)
            for name, value in self.posterior.optimum.items()
        }
        for name, dataset in {"optimum": xarray.Dataset(best), **self._datasets}.items():
            tree[name] = dataset
        with staging(folder) as scratch:
            tree.to_netcdf(scratch / DRAWS, engine="h5netcdf")
            (scratch / SUMMARY).write_text(json.dumps(self.summary, indent=2) + "\n", encoding="utf-8")
            if not self._datasets:
                for stale in [REPORT, *(f"{name}.{kind}" for name in FIGURES for kind in ("png", "pdf"))]:
                    (folder / stale).unlink(missing_ok=True)

    def _write_report(self, folder: Path) -> None:
        from emberline.results.corner import MOST_PANELS, varying
        from emberline.results.report import write_report

        count = len(varying(self.summary["parameters"]))
        wanted = {"corner": count, "marginals": count > MOST_PANELS, "species": self.summary["species"]}
        names = [name for name in FIGURES if wanted.get(name, _DRAWN_FROM.get(name, name) in self._datasets)]
        with staging(folder) as scratch:
            write_report(scratch / REPORT, self.summary, {name: self.plot(name) for name in names})


def load_result(folder: str | Path) -> Result:
    """The result that `retrieve`, or the command of any release, left in this folder."""
    folder = user_path(folder)
    folder = folder.parent if folder.name in (SUMMARY, DRAWS, REPORT) else folder
    for name in (SUMMARY, DRAWS):
        if not (folder / name).is_file():
            raise EmberlineError(f"{folder} has no {name}. Give the folder that a fit wrote.")
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        NewerFormatError.check(folder / SUMMARY, summary["format_version"], FORMAT_VERSION)
        with xarray.open_datatree(folder / DRAWS, engine="h5netcdf") as tree:
            NewerFormatError.check(folder / DRAWS, tree.attrs["format_version"], draws_format.FORMAT_VERSION)
            result = Result(summary, _posterior(tree.load(), summary))
    except NewerFormatError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise EmberlineError(f"The result in {folder} is damaged ({error!r:.100}). Copy it again.") from None
    result._datasets = {name: tree[name].to_dataset() for name in _DATASETS if name in tree}
    result._pointwise = tree["log_likelihood"].to_dataset() if "log_likelihood" in tree else None
    return result


def _posterior(tree: xarray.DataTree, summary: dict[str, Any]) -> Posterior:
    samples, statistics, optimum = (
        {str(name): each.values for name, each in tree[group].data_vars.items()} if group in tree else {}
        for group in ("posterior", "sample_stats", "optimum")
    )
    if "problems" in tree.attrs:
        problems = json.loads(tree.attrs["problems"])
    else:  # 0.1 stored neither: its best draw stands in for the optimum
        problems = summary["warnings"] if summary["converged"] is False else []
        best = np.unravel_index(np.argmax(statistics["lp"]), statistics["lp"].shape) if statistics else (0, 0)
        optimum = {
            name: np.asarray(summary["parameters"].get(name, {}).get("optimum", values[best]))
            for name, values in samples.items()
        }
    return Posterior(samples, statistics, int(tree.attrs["gradient_evaluations"]), problems, optimum)
