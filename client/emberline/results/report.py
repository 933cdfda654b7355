"""report.html: one file that needs nothing else. Each figure is also saved as PNG and PDF."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from emberline.config.schema import Config
from emberline.fit.retrieval import Retrieval
from emberline.inference.posterior import Posterior
from emberline.results import figures, tables
from emberline.results.diagnostics import Diagnostics

_MOST_CORNER_PANELS = 14
_METHOD_CITATIONS = [
    "Kawahara, H., et al. 2022, ApJS 258, 31 (the method)",
    "Phan, D., Pradhan, N., & Jankowiak, M. 2019, arXiv:1912.11554 (NumPyro)",
]


def _part_citations(config: Config, sampled: bool) -> list[str]:
    section = config.atmosphere
    is_used = {
        "Hoffman, M. D., & Gelman, A. 2014, JMLR 15, 1593 (NUTS)": sampled,
        "Joseph, J. H., Wiscombe, W. J., & Weinman, J. A. 1976, J. Atmos. Sci. 33, 2452 (delta-Eddington)": (
            section.transfer == "scattering"
        ),
        "Peck, E. R., & Huang, S. 1977, JOSA 67, 1550 (H2's refractive index)": section.rayleigh,
        "Mansfield, C. R., & Peck, E. R. 1969, JOSA 59, 199 (He's refractive index)": section.rayleigh,
        "John, T. L. 1988, A&A 193, 189 (H-)": section.h_minus,
        "Guillot, T. 2010, A&A 520, A27 (the temperature profile)": section.temperature == "guillot",
        "Burrows, A., Marley, M. S., & Sharp, C. M. 2000, ApJ 531, 438 (alkali wings)": any(
            each.far_wings for each in config.absorbers.values()
        ),
    }
    return [citation for citation, used in is_used.items() if used]


def write_report(
    folder: Path,
    summary: Mapping[str, Any],
    retrieval: Retrieval,
    posterior: Posterior,
    diagnostics: Diagnostics,
) -> None:
    rows = tables.scalar_rows(summary["parameters"])
    varying = [name for name, row in rows.items() if row["q95"] > row["q05"]][:_MOST_CORNER_PANELS]
    truth = {name: row["truth"] for name, row in rows.items() if "truth" in row}
    drawn = {
        "fit": figures.fit_figure(diagnostics, simulated=summary["simulated"]),
        "profile": figures.profile_figure(diagnostics),
    }
    if varying:
        drawn["corner"] = figures.corner_figure({name: posterior.samples[name] for name in varying}, truth)
    if diagnostics.species:
        drawn["species"] = figures.species_figure(diagnostics)
    images = {}
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
        figure.savefig(folder / f"{name}.pdf")
        images[name] = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()

    cited = [citation for product in summary["products"] for citation in product.get("citations", [])]
    sampled = summary["method"] == "nuts"
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("emberline.results", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = environment.get_template("report.html.jinja").render(
        summary=summary,
        images=images,
        headings=tables.headings(rows),
        rows={name: tables.cells(row) for name, row in rows.items()},
        priors={site: str(each.setting) for site, each in retrieval.parameters.taken.items()},
        latex=tables.latex(rows, sampled=sampled),
        config=json.dumps(summary["config"], indent=2, ensure_ascii=False),
        citations=list(dict.fromkeys(_METHOD_CITATIONS + _part_citations(retrieval.config, sampled) + cited)),
    )
    (folder / "report.html").write_text(page, encoding="utf-8")
