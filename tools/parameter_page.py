"""Write docs/parameters.md from the parameters' declarations. MkDocs runs this before each build."""

import inspect
from pathlib import Path

from emberline import api  # noqa: F401  importing a part declares its parameters
from emberline.atmosphere import condensate
from emberline.atmosphere.choices import CLOUDS, PROFILES, chosen
from emberline.parameters.quantity import DATA_UNIT, DECLARED, Quantity, in_words

PAGE = Path(__file__).parents[1] / "docs/parameters.md"
HEAD = """<!-- Written by tools/parameter_page.py, which `make docs` runs. -->
# Parameters

[Configs](config.md#parameters) says how to fix one or give it a prior. One with no default is required
where its part is used. The last column is a wide prior to start from. NAME is that of an absorber or a
condensate, and KNOT counts the knots from 1, at the top.
"""


def table(quantities):
    rows = ["| Name | Meaning | Unit | Values | Default | Prior |", "|---|---|---|---|---|---|"]
    for each in quantities:
        unit, values = each.unit.replace(DATA_UNIT, "the data's"), in_words(each.domain).removeprefix("of ")
        default, prior = "" if each.default is None else f"{each.default:g}", str(each.prior or "")
        cells = f"`{each.name}`", each.meaning.replace("PRESSURE", "a knot"), unit, values, default
        rows.append(f"| {' | '.join(cells)} | {f'`{prior}`' if prior else 'derived'} |")
    return "\n".join(rows) + "\n" if quantities else ""


def page():
    parts, shown = ["## Temperature profiles\n"], []
    for name in PROFILES:
        profile = chosen(PROFILES, name)
        parts += [
            f'### `temperature = "{name}"`\n',
            inspect.getdoc(profile) + "\n",
            table(profile.quantities),
        ]
        shown += profile.quantities
    clouds = [
        each
        for name in CLOUDS
        for part in [chosen(CLOUDS, name)]
        for each in part._quantities + part._optional
    ]
    clouds += [each for each in vars(condensate).values() if isinstance(each, Quantity)]
    parts += ["## Clouds\n", "[Clouds](clouds.md) gives their formulas.\n", table(clouds)]
    others = sorted(
        (each for each in DECLARED if each not in shown + clouds), key=lambda each: each.name.casefold()
    )
    return "\n".join(filter(None, [HEAD, "## Object, gas, motion and noise\n", table(others), *parts]))


def on_pre_build(**_):
    if not PAGE.exists() or PAGE.read_text(encoding="utf-8") != page():
        PAGE.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    on_pre_build()
