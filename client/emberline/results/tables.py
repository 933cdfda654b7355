"""The parameter table, as text and as LaTeX."""

import math
import re
from collections.abc import Mapping
from typing import Any

Row = Mapping[str, Any]
WORDS = ("parameter", "unit", "meaning")  # the columns that are not numbers


def interval(row: Row) -> tuple[str, str, str, int]:
    """The median, the distances down to the 5 % and up to the 95 % point, and the power of ten of all three.

    They are given to two digits of those distances.
    """
    size = max(abs(row["q05"]), abs(row["q95"]))
    power = math.floor(math.log10(size)) if size and not 1e-3 <= size < 1e6 else 0
    median, low, high = (row[key] / 10.0**power for key in ("median", "q05", "q95"))
    smaller = min(median - low, high - median)
    decimals = min(max(0, 1 - math.floor(math.log10(smaller))), 8) if smaller > 0 else 4
    return f"{median:.{decimals}f}", f"{median - low:.{decimals}f}", f"{high - median:.{decimals}f}", power


def scalar_rows(parameters: Mapping[str, Row]) -> dict[str, Row]:
    """Without the elements of arrays, such as each layer's temperature."""
    return {name: row for name, row in parameters.items() if "[" not in name}


def columns(summary: Row) -> dict[str, list[str]]:
    """The cells under each heading. An empty column, such as R-hat without chains, is left out."""
    rows = scalar_rows(summary["parameters"])
    numbers = [(*each[:3], f"e{each[3]}" * bool(each[3])) for each in map(interval, rows.values())]

    def each(key: str, style: str = "") -> list[str]:
        return ["" if row.get(key) is None else format(row[key], style) for row in rows.values()]

    found = {
        "parameter": list(rows),
        "median": [median + power for median, _, _, power in numbers],
        "90 % interval": [f"-{below}{power} +{above}{power}" for _, below, above, power in numbers],
        "truth": each("truth", ".4g"),
        "unit": each("unit"),
        "ESS": each("ess_bulk", ".0f"),
        "R-hat": each("r_hat", ".3f"),
        "meaning": each("meaning"),
    }
    return {heading: cells for heading, cells in found.items() if any(cells)}


def text(summary: Row) -> str:
    padded = [
        [
            (cell.ljust if heading in WORDS else cell.rjust)(max(map(len, [heading, *cells])))
            for cell in [heading, *cells]
        ]
        for heading, cells in columns(summary).items()
    ]
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join(["SIMULATED data"] * summary["simulated"] + lines)


def verdict(summary: Row) -> str:
    word = {True: "Converged", False: "NOT CONVERGED", None: "Laplace approximation"}[summary["converged"]]
    count, seconds = summary["divergences"], summary["seconds"]
    divergences = f"{count} divergence{'s' * (count != 1)}, " * (summary["method"] == "nuts")
    return f"{word}: {summary['gradient_evaluations']:,} gradients, {divergences}{seconds:.0f} s."


def label(name: str, row: Row) -> str:
    """LaTeX that Matplotlib reads too. Results of 0.1 have no labels."""
    return f"${row['label']}$" if "label" in row else name


def unit_label(unit: str) -> str:
    unit = re.sub(r"\b(M|R)(jup|sun)\b", r"$\1_\\mathrm{\2}$", unit.replace("log10", "log"))
    return re.sub(r"(?<=[A-Za-z)])(-?\d+(/\d)?)", r"$^{\1}$", unit)


def latex(summary: Row) -> str:
    rows = []
    for name, row in scalar_rows(summary["parameters"]).items():
        median, below, above, power = interval(row)
        value = f"{median}^{{+{above}}}_{{-{below}}}" + rf" \times 10^{{{power}}}" * bool(power)
        unit = unit_label(row.get("unit", "")).replace("%", r"\%")
        symbol = label(name.replace("_", r"\_"), row)
        rows.append(rf"{symbol} & ${value}$ & {unit} \\")
    title = r"Median and 90\,\% interval" + " (Laplace approximation)" * (summary["method"] != "nuts")
    head = [r"\begin{tabular}{lrl}", r"\hline", rf"Parameter & {title} & Unit \\", r"\hline"]
    return "\n".join([*head, *rows, r"\hline", r"\end{tabular}"])
