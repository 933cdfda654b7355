"""report.html: one file that needs nothing else. Each figure is also saved as PNG and PDF."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from emberline.atmosphere.choices import MATERIALS, PROFILES, chosen
from emberline.results import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHOD_CITATIONS = [
    "Kawahara, H., et al. 2022, ApJS 258, 31 (the method)",
    "Phan, D., Pradhan, N., & Jankowiak, M. 2019, arXiv:1912.11554 (NumPyro)",
]


def _citations(summary: Mapping[str, Any]) -> list[str]:
    section, sampled = summary["config"]["atmosphere"], summary["method"] == "nuts"
    has_chemistry, clouds = section.get("chemistry"), set(section["clouds"])
    scatters, is_layered = section["transfer"] == "scattering", "layers" in section
    given = {name.removeprefix("log10_") for name in summary["config"]["parameters"]}
    own = [summary["config"], *summary["config"]["observations"].values()]
    methods = {
        each["sequence"][key] for each in own if "sequence" in each for key in ("filter", "likelihood")
    }
    is_used = {
        "Brogi, M., & Line, M. R. 2019, AJ 157, 114 (the likelihood of frames)": "brogi-line" in methods,
        "Gibson, N. P., et al. 2020, MNRAS 493, 2215 (the likelihood of frames)": "gibson" in methods,
        "Gibson, N. P., et al. 2022, MNRAS 512, 4618 (filtering the model)": methods,
        "Tamuz, O., Mazeh, T., & Zucker, S. 2005, MNRAS 356, 1466 (SysRem)": "sysrem" in methods,
        "Hoffman, M. D., & Gelman, A. 2014, JMLR 15, 1593 (NUTS)": sampled,
        "Joseph, J. H., Wiscombe, W. J., & Weinman, J. A. 1976, J. Atmos. Sci. 33, 2452 (delta-Eddington)": (
            scatters and is_layered
        ),
        "Wiscombe, W. J. 1977, J. Atmos. Sci. 34, 1408 (delta-M)": scatters and not is_layered,
        "Ackerman, A. S., & Marley, M. S. 2001, ApJ 556, 872 (settling)": clouds & {"cloud", *MATERIALS},
        "Peck, E. R., & Huang, S. 1977, JOSA 67, 1550 (H2's refractive index)": section["rayleigh"],
        "Mansfield, C. R., & Peck, E. R. 1969, JOSA 59, 199 (He's refractive index)": section["rayleigh"],
        "John, T. L. 1988, A&A 193, 189 (H-)": section["h_minus"],
        "McBride, B. J., Zehe, M. J., & Gordon, S. 2002, NASA/TP-2002-211556 (chemistry)": has_chemistry,
        "Asplund, M., Amarsi, A. M., & Grevesse, N. 2021, A&A 653, A141 (solar abundances)": (
            has_chemistry or "metallicity_gas" in summary["parameters"]
        ),
        "Zahnle, K. J., & Marley, M. S. 2014, ApJ 797, 41 (quenching)": (
            has_chemistry and given & {"kzz", "quench_pressure"} == {"kzz"}
        ),
        chosen(PROFILES, section["temperature"]).citation: True,
        "Burrows, A., Marley, M. S., & Sharp, C. M. 2000, ApJ 531, 438 (alkali wings)": any(
            each["far_wings"] for each in summary["config"]["absorbers"].values()
        ),
    }
    parts = [citation for citation, used in is_used.items() if used and citation]
    data = [citation for product in summary["products"] for citation in product.get("citations", [])]
    return list(dict.fromkeys(_METHOD_CITATIONS + parts + data))


def render(template: str, summary: Mapping[str, Any], **more: Any) -> str:
    loader = jinja2.PackageLoader("emberline.results", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(template).render(summary=summary, tables=tables, **more)


def write_report(path: Path, summary: Mapping[str, Any], figures: Mapping[str, "Figure"]) -> None:
    images = {}
    for name, figure in figures.items():
        figure.savefig(picture := path.with_name(f"{name}.png"), dpi=110)
        figure.savefig(picture.with_suffix(".pdf"))
        images[name] = base64.b64encode(picture.read_bytes()).decode()
    config = json.dumps(summary["config"], indent=2, ensure_ascii=False)
    page = render("report.html.jinja", summary, images=images, config=config, citations=_citations(summary))
    path.write_text(page, encoding="utf-8")
