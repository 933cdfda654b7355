"""optool:NAME, lxmie:NAME, builtin:MgSiO3 and a user's file: the optical constants of a condensate."""

import re
from dataclasses import replace
from typing import NamedTuple

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.settings import Settings
from emberline_server.builtin import enstatite
from emberline_server.download.downloader import Remote
from emberline_server.formats.optical_constants import OpticalConstants, read_constants
from emberline_server.sources.base import Origin, Workspace
from emberline_server.store.files import DamagedFileError, HeldFile

BUILT_IN = "builtin:MgSiO3"


class Collection(NamedTuple):
    """Files in a public repository, at one commit. `known` has the start of each one's SHA-256, or ""."""

    path: str
    citation: str
    known: dict[str, str]


COLLECTIONS = {
    "optool": Collection(
        "cdominik/optool/ad741dbd4979119ca6af6033613a36e38cc625ed/lnk_data/{}.lnk",
        "optool's collection (C. Dominik et al.), github.com/cdominik/optool",
        {
            "cor-c-Koike1995": "6f0c20757101cabed64e1b067228a72e",
            "fe-c-Henning1996": "9f499644116101a71a6e60296b63fd73",
            "ol-mg50-Dorschner1995": "bdba820bff67b200905647754bcda04f",
            "pyr-mg100-Dorschner1995": "9f07f23cb0b233fd48210824c38afe03",
            "sio2-Kitamura2007": "ae03754437ba68ffb99152dbbb6a3f30",
            "h2o-w-Warren2008": "",
        },
    ),
    "lxmie": Collection(
        "NewStrangeWorlds/LX-MIE/a078eddbd26d89e7706b75fef6fe4ca08bb271db/compilation/{}.dat",
        "The compilation of Kitzmann & Heng 2018, github.com/NewStrangeWorlds/LX-MIE",
        {
            "Fe": "27c9f3949ec51600f4e9fdcff7e87bff",
            "KCl": "574b47bcc4c1e2b0a41a2724e06e7478",
            "MgSiO3_amorph_glass": "cea41125ba5eb475d92c310b52d8af28",
            "Na2S": "1cc0d352d00273decac51c14bd1dd5cc",
            **dict.fromkeys(["Al2O3", "Cr", "Mg2SiO4_amorph_sol-gel", "MnS", "NaCl", "ZnS"], ""),
        },
    ),
}
# g/cm3, for a file that gives none and whose name starts with the formula. The silicates are glasses or,
# for Mg2SiO4, the mineral.
_DENSITIES = {"MgSiO3": enstatite.DENSITY, "Mg2SiO4": 3.21, "SiO2": 2.2, "Al2O3": 4.0, "Fe": 7.87, "Cr": 7.19}
_DENSITIES |= {"MnS": 4.0, "Na2S": 1.86, "ZnS": 4.09, "KCl": 1.99, "NaCl": 2.17, "H2O": 0.92}
_DENSITIES |= {"SiO2_alpha": 2.65}  # LX-MIE's quartz


def remote(settings: Settings, scheme: str, name: str) -> Remote:
    collection = COLLECTIONS[scheme]
    hint = suggestion(name, collection.known)
    if not re.fullmatch(r"\w[\w.+-]*", name, re.ASCII):
        raise EmberlineError(f"{scheme}:{name} is not the name of a file of optical constants. {hint}")
    path = collection.path.format(re.sub(r"\.(lnk|dat)$", "", name))
    return Remote(
        path.rpartition("/")[2],
        f"{settings.optical_url}/{path}",
        "EMBERLINE_OPTICAL_URL",
        advice=lambda error: f"That collection has no such file. {hint}" * (error.status == 404),
    )


def open_constants(workspace: Workspace, scheme: str, name: str) -> tuple[OpticalConstants, Origin]:
    source = f"{scheme}:{name}"
    if scheme == "builtin":
        if source != BUILT_IN:
            raise EmberlineError(f"{source} is no built-in condensate. The only one is {BUILT_IN}.")
        origin = Origin([source], {source: enstatite.VERSION}, citations=list(enstatite.CITATIONS))
        return OpticalConstants(*enstatite.table(), enstatite.DENSITY), origin
    if scheme == "upload":
        file, *others = workspace.files.bundle(name)
        if others:
            raise EmberlineError(f"{source} is not a table of optical constants. Give one file.")
        citations = []
    else:
        file, citations = _download(workspace, scheme, name), [COLLECTIONS[scheme].citation]
    constants = read_constants(file)
    formula = re.split(r"[_.]", file.name)[0]
    density = constants.density or _DENSITIES.get(file.name.partition(".")[0], _DENSITIES.get(formula))
    citations.append(f"The measurements in {file.name}: its header names their authors")
    return replace(constants, density=density), Origin([source], files=[file], citations=citations)


def _download(workspace: Workspace, scheme: str, name: str) -> HeldFile:
    file = workspace.downloader.fetch(remote(workspace.downloader.settings, scheme, name))
    if not file.sha256.startswith(COLLECTIONS[scheme].known.get(file.name.rpartition(".")[0], "")):
        raise DamagedFileError(file, "does not have the checksum of the published file")
    return file
