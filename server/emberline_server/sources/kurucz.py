"""kurucz:, the atomic lines of kurucz.harvard.edu, and a user's file of the same records."""

import math
import re
from functools import partial
from itertools import chain

import numpy as np
import periodictable

from emberline_core.constants import C2, REFERENCE_TEMPERATURE
from emberline_core.errors import EmberlineError, suggestion
from emberline_core.grid import Floats
from emberline_core.lines import Isotopologue
from emberline_core.requests import LineRequest
from emberline_core.settings import Settings
from emberline_server.conversion.atomic import PERTURBERS, Atom, KuruczConverter, atom
from emberline_server.conversion.broadening import HYDROGEN_AND_HELIUM, Gas, checked_gas
from emberline_server.conversion.stream import Part
from emberline_server.download.downloader import Downloader, Remote
from emberline_server.formats import kurucz
from emberline_server.formats.exomol_tables import read_partition_function
from emberline_server.formats.ingest import ingest
from emberline_server.sources import base
from emberline_server.sources.base import LineList, Origin, Workspace
from emberline_server.store.files import DamagedFileError, HeldFile
from emberline_server.store.line_store import StoredLines

SETTING = "EMBERLINE_KURUCZ_URL"
NUMBERS = {each.symbol: each.number for each in periodictable.elements if 1 <= each.number <= 99}

_TEMPERATURES = np.geomspace(10, 6000, 200)  # in hotter gas the sum depends on where its series is cut
_CITATIONS = [
    "Kurucz, R. L. 2017, Can. J. Phys. 95, 825 (atomic lines)",
    "Kramida, A., et al., NIST Atomic Spectra Database (ionisation energies), through mendeleev",
]
_CONVENTIONS = [
    "Line centres are differences of level energies, with hyperfine and isotope shifts.",
    "Isotopes are in terrestrial ratios, and share the mean mass.",
    "Widths are radiative and van der Waals; Stark broadening is left out.",
]


def remotes(settings: Settings, code: int) -> list[Remote]:
    """Where an atom's list may lie, the fullest first."""
    stem, root = f"gf{code:04d}", settings.kurucz_url
    return [
        Remote(f"{stem}.all", f"{root}/atoms/{code:04d}/{stem}.all", SETTING),
        Remote(f"{stem}.pos", f"{root}/atoms/{code:04d}/{stem}.pos", SETTING),
        Remote(f"gfall_{stem}.all", f"{root}/linelists/gfall/{stem}.all", SETTING),
    ]


def code_of(name: str) -> int | None:
    match = re.fullmatch(r"([A-Za-z]{1,2})(\+*)", name)
    return 100 * NUMBERS[match[1]] + len(match[2]) if match and match[1] in NUMBERS else None


def _checked_code(name: str) -> int:
    if (code := code_of(name)) is None:
        raise EmberlineError(
            f"kurucz:{name} is no atom or ion, such as Na or Ca+. {suggestion(name, NUMBERS)}"
        )
    return code


def likeliest(downloader: Downloader, name: str) -> Remote:
    """The file that `open_lines` would take, as far as HEAD tells."""
    places = remotes(downloader.settings, _checked_code(name))
    held = (each for each in places if downloader.held(each.name))
    return next(chain(held, filter(downloader.size, places), places))


def open_lines(workspace: Workspace, name: str, request: LineRequest) -> LineList:
    species = atom(code := _checked_code(name))
    _gas(request, species)  # a wrong option fails before any download
    downloader = workspace.downloader
    *first, last = remotes(downloader.settings, code)
    file = next(filter(None, map(downloader.fetch_optional, first)), None) or downloader.fetch(last)
    stored = _ingest(workspace, file)
    if _codes(stored) != [code]:
        raise DamagedFileError(file, f"does not hold the lines of {name} alone")
    return _line_list(request, Origin([request.source], files=[file]), species, stored, None)


def open_file(workspace: Workspace, request: LineRequest, file: HeldFile, pf: HeldFile | None) -> LineList:
    stored = _ingest(workspace, file, code_of(request.species or ""))
    symbols = {number: symbol for symbol, number in NUMBERS.items()}
    codes = {symbols.get(code // 100, str(code // 100)) + "+" * (code % 100): code for code in _codes(stored)}
    species = atom(codes[base.sole_species(request, file.name, codes)])
    if pf and len(codes) > 1:
        raise EmberlineError(
            f"{pf.name} can be the partition function of only one of the {len(codes)} species in "
            f"{file.name}. Remove it, or give that species a file of its own."
        )
    origin = Origin([request.source], files=[file, pf] if pf else [file])
    if pf is None:
        origin.notices.append(
            f"The partition function of {species.name} is summed over the ground level and those in "
            f"{file.name}. If that is an excerpt, it is too small: put a table of T and Q beside a "
            f"file of {species.name} alone, with the ending .pf added."
        )
    result = _line_list(request, origin, species, stored, pf)
    base.note_extent(request, origin, [stored.bounds])
    return result


def _ingest(workspace: Workspace, file: HeldFile, only: int | None = None) -> StoredLines:
    parse = partial(kurucz.parse, only=only)
    return ingest(workspace.line_store, file, [], kurucz.COLUMNS, parse, workspace.progress, only)


def _codes(stored: StoredLines) -> list[int]:
    return sorted(int(key.split()[1]) for key in stored.summary if key.startswith("species "))


def _gas(request: LineRequest, species: Atom) -> Gas:
    if request.isotopologue not in (None, "terrestrial"):
        raise EmberlineError("Kurucz's lists hold the terrestrial mix of isotopes. Leave `isotopologue` out.")
    gas: Gas = {}
    for name, share in checked_gas(request.broadening or HYDROGEN_AND_HELIUM, [species.name]).items():
        perturber = species.name if name == "self" else name
        gas[perturber] = gas.get(perturber, 0) + share
    if gas.keys() - PERTURBERS.keys():
        raise EmberlineError(
            f"Atoms' widths are known in {', '.join(PERTURBERS)}. Keep `broadening` to those."
        )
    return gas


def _line_list(
    request: LineRequest, origin: Origin, species: Atom, stored: StoredLines, pf: HeldFile | None
) -> LineList:
    gas = _gas(request, species)
    table = read_partition_function(pf) if pf else (_TEMPERATURES, _summed(species, stored))
    only = Isotopologue(species.name, species.mass, 1.0, *table)
    converter = KuruczConverter(species, float(only.log_partition_function(REFERENCE_TEMPERATURE)), gas)
    origin.citations += _CITATIONS
    origin.conventions += _CONVENTIONS
    return LineList(
        base.merged_stream(request, species.name, [only], gas, [Part(stored, converter)]), gas, origin
    )


def _summed(species: Atom, stored: StoredLines) -> Floats:
    """Over the bound levels that the lines join. Those of one J within a wavenumber count as one."""
    levels = {} if species.ground_j is None else {(0.0, species.ground_j): 0.0}
    for rows in stored.rows(0, math.inf):
        for energy, j in np.unique(np.c_[rows[2:4].ravel(), rows[4:6].ravel()], axis=0).tolist():
            levels.setdefault((round(energy, 0), j), energy)
    energy, weight = np.array([(energy, 2 * j + 1) for (_, j), energy in levels.items()]).reshape(-1, 2).T
    if energy.min(initial=math.inf) > 1:
        raise EmberlineError(
            f"The lines of {species.name} do not reach its ground level, so they give no partition function. "
            "Put a table of T and Q beside the file, with the ending .pf added."
        )
    bound = energy < species.ionisation
    return np.exp(-C2 * energy[bound] / _TEMPERATURES[:, None]) @ weight[bound]
