"""exomol:MOLECULE[/ISOTOPOLOGUE[/DATASET]]: finding a dataset on the site, and fetching what is needed."""

import re
from functools import partial
from itertools import pairwise, product

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.requests import LineRequest
from emberline_server.conversion.broadening import HYDROGEN_AND_HELIUM, Gas, aliases, checked_gas
from emberline_server.download.downloader import Downloader, DownloadError, Remote
from emberline_server.formats.exomol_metadata import Definition, read_definition
from emberline_server.sources import base, exomol_catalogue, exomol_dataset
from emberline_server.sources.base import LineList, Origin, Workspace
from emberline_server.sources.exomol_catalogue import SETTING, WORD, Entry
from emberline_server.sources.exomol_dataset import Dataset
from emberline_server.sources.species import hitran_species, main_slug, slug_species
from emberline_server.store.files import HeldFile

_BT2 = (0, 250, 500, 750, 1000, 1500, 2000, 2250, 2750, 3500, 4500, 5500, 7000, 9000, 14000, 20000)
_UNEVEN_EDGES: dict[str, tuple[int, ...]] = {"1H2-16O__BT2": (*_BT2, 30000), "1H-2H-16O__VTT": (*_BT2, 26000)}


def _words(name: str) -> list[str]:
    words = re.sub(r"^(\w+)\+", r"\1_p", name).rstrip("/").split("/")  # ExoMol writes H3+ as H3_p
    if len(words) > 3 or not all(re.fullmatch(WORD, word) for word in words):
        raise EmberlineError(
            f"exomol:{name} is not a dataset's name. Write exomol:CO, exomol:CO/13C-16O or "
            "exomol:CO/12C-16O/Li2015."
        )
    return words


def remotes(downloader: Downloader, name: str, request: LineRequest) -> list[Remote]:
    """The states and the lines that `open_lines` would fetch."""
    return [
        _remote(downloader, entry.path, file, entry.files.get(file))
        for entry, _ in _choose(downloader, request, _words(name))
        for lines in [_line_files(request, entry, _definition(downloader, entry, Origin()), Origin())]
        for file in [f"{entry.stem}.states.bz2", *lines]
    ]


def open_lines(workspace: Workspace, name: str, request: LineRequest) -> LineList:
    words, downloader, origin = _words(name), workspace.downloader, Origin()
    molecule = words[0].replace("_p", "+")
    checked_gas(request.broadening or {}, [molecule])
    chosen = _choose(downloader, request, words)
    for entry, _ in chosen:
        if not entry.recommended and len(words) < 3:
            downloader.provisional = True
            origin.notices.append(
                f"exomol:{entry.path} is a guess: ExoMol did not say which dataset it recommends when these "
                "opacities were made. Give that full name to keep to it."
            )
    definitions = [_definition(downloader, entry, origin) for entry, _ in chosen]
    gas = checked_gas(request.broadening or HYDROGEN_AND_HELIUM, [molecule])
    if not request.broadening and base.needs_lines(request):
        gas = exomol_dataset.default_gas(partial(_width_files, downloader, chosen[0][0], definitions[0]))
    datasets = [
        _fetch(downloader, request, entry, definition, share, gas, origin)
        for (entry, share), definition in zip(chosen, definitions, strict=True)
    ]
    return exomol_dataset.line_list(workspace, request, origin, molecule, datasets, gas)


def _choose(downloader: Downloader, request: LineRequest, words: list[str]) -> list[tuple[Entry, float]]:
    """The datasets that a name and the `isotopologue` option stand for, each with its share."""
    if len(words) == 3:
        listed = {entry.path: entry for entry in exomol_catalogue.listed(downloader, words[0])}
        entry = listed.get("/".join(words)) or Entry(words[0], words[1], words[2])
        return [(entry, exomol_dataset.sole_share(request, entry.slug))]
    best = exomol_catalogue.best_per_isotopologue(downloader, words[0])
    if len(words) == 2:
        if words[1] not in best:
            raise EmberlineError(
                f"ExoMol has no {words[0]} isotopologue {words[1]!r}. {suggestion(words[1], best)}"
            )
        return [(best[words[1]], exomol_dataset.sole_share(request, words[1]))]
    species = {slug: each for slug in best if (each := slug_species(slug)) and each.abundance > 0}
    numbered = {each.number: slug for slug, each in species.items() if each.number}
    if request.isotopologue is None and 1 not in numbered:
        raise EmberlineError(
            f"No dataset of {words[0]}'s main isotopologue is known. Name one of "
            f"{', '.join(f'exomol:{entry.path}' for entry in best.values())}."
        )
    if request.isotopologue == "terrestrial" and species:
        return [
            (best[slug], species[slug].abundance)
            for slug in sorted(species, key=lambda s: -species[s].abundance)
        ]
    if words[0].replace("_p", "+") not in {each.molecule for each in hitran_species()}:
        # HITRAN gives no numbers, so the isotopologues go by falling abundance.
        others = sorted(species.keys() - numbered.values(), key=lambda slug: -species[slug].abundance)
        numbered |= dict(enumerate(others, start=2))
    shares = base.shares(
        request, request.source, {n: species[slug].abundance for n, slug in numbered.items()}
    )
    return [(best[numbered[number]], share) for number, share in shares.items()]


def _remote(downloader: Downloader, folder: str, name: str, size: int | None = None) -> Remote:
    return Remote(name, f"{downloader.settings.exomol_url}/db/{folder}/{name}", SETTING, size)


def _definition(downloader: Downloader, entry: Entry, origin: Origin) -> Definition:
    for name in sorted([f"{entry.stem}.def.json", f"{entry.stem}.def"], key=lambda n: not downloader.held(n)):
        if file := downloader.fetch_optional(_remote(downloader, entry.path, name, entry.files.get(name))):
            origin.files.append(file)
            return read_definition(file)
    return Definition()


def _width_files(downloader: Downloader, entry: Entry, definition: Definition, gas: str) -> list[HeldFile]:
    """The isotopologue's own .broad files, or else the main isotopologue's, which apply to all.

    The listing and the definition file name only some, so the usual names are tried after theirs.
    """
    named = {name for name in (*entry.widths, *definition.width_files) if re.fullmatch(WORD, name)}
    slugs = dict.fromkeys([entry.slug, main_slug(entry.slug)])
    for slug, alias in product(slugs, aliases(gas, entry.molecule.replace("_p", "+"))):
        known = exomol_dataset.width_names(named, f"{slug}__", definition).get(alias, [])
        for names in (known, [f"{slug}__{alias}.broad"], [f"{slug}__{alias}_a0.broad"]):
            folder = f"{entry.molecule}/{slug}"
            places = [_remote(downloader, entry.widths.get(name, folder), name) for name in names]
            if files := list(filter(None, map(downloader.fetch_optional, places))):
                return files
    return []


def _fetch(
    downloader: Downloader,
    request: LineRequest,
    entry: Entry,
    definition: Definition,
    share: float,
    gas: Gas,
    origin: Origin,
) -> Dataset:
    def remote(name: str) -> Remote:
        return _remote(downloader, entry.path, name, entry.files.get(name))

    origin.names.append(f"exomol:{entry.path}")
    partition_function = downloader.fetch_optional(remote(f"{entry.stem}.pf"))
    names, widths = [], {}
    if base.needs_lines(request):
        names = _line_files(request, entry, definition, origin)
        widths = {name: _width_files(downloader, entry, definition, name) for name in gas}
    if base.needs_lines(request) or not partition_function:
        names.insert(0, f"{entry.stem}.states.bz2")
    try:
        files = downloader.fetch_all([remote(name) for name in names])
    except DownloadError as error:
        if error.status == 404 and not (entry.files or partition_function or definition != Definition()):
            raise EmberlineError(f"{_alternatives(downloader, entry)} {error}") from None
        raise
    states = files[0] if files else None
    return Dataset(
        entry.slug, entry.dataset, share, definition, states, partition_function, files[1:], widths
    )


def _alternatives(downloader: Downloader, entry: Entry) -> str:
    known = [*exomol_catalogue.listed(downloader, entry.molecule), *exomol_catalogue.guessed(downloader)]
    paths = {each.path for each in known if each.molecule == entry.molecule} or {each.path for each in known}
    hint = "" if entry.path in paths else f" {suggestion(entry.path, paths)}"
    return f"The site has no dataset {entry.path}.{hint}"


def _line_files(request: LineRequest, entry: Entry, definition: Definition, origin: Origin) -> list[str]:
    """The listing's names if there is one; those that the definition file implies may be wrong."""
    listed = [name for name in entry.files if name.endswith(".trans.bz2")]
    names = [name for name in listed if exomol_dataset.is_line_file(name, entry.stem)]
    if len(names) > 1 and f"{entry.stem}.trans.bz2" in names:  # the split files hold the same lines
        names.remove(f"{entry.stem}.trans.bz2")
    if others := sorted(set(listed) - set(names)):
        origin.notices.append(f"Left out, as no part of {entry.stem}: {', '.join(others)}.")
    names = names or _implied_names(entry, definition)
    ranges = sorted(map(exomol_dataset.file_range, names))
    low, high = base.span(request)
    if holes := base.gaps(ranges, max(low, ranges[0][0]), min(high, ranges[-1][1])):
        raise EmberlineError(
            f"ExoMol lists no line file of {entry.path} for {holes[0][0]:g}-{holes[0][1]:g} cm-1. Try again "
            "with `refresh`, or fetch the dataset by hand and give its folder as the source."
        )
    if low < ranges[0][0] or high > ranges[-1][1]:
        origin.notices.append(
            f"exomol:{entry.path} has lines only from {ranges[0][0]:g} to {ranges[-1][1]:g} cm-1. The grid "
            "with its wings goes beyond."
        )
    return exomol_dataset.needed(request, names)


def _implied_names(entry: Entry, definition: Definition) -> list[str]:
    count, top = int(min(definition.files or 1, 100_000)), definition.max_wavenumber
    edges = _UNEVEN_EDGES.get(entry.stem)
    if edges is None and top and (count > 1 or entry.dataset == "CYT18"):
        edges = tuple(round(index * top / count) for index in range(count + 1))
    if edges is None:
        return [f"{entry.stem}.trans.bz2"]
    digits = 4 if entry.molecule.endswith("P2H2") else 5
    return [f"{entry.stem}__{low:0{digits}d}-{high:0{digits}d}.trans.bz2" for low, high in pairwise(edges)]
