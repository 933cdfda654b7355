"""The parameter table, as text and as LaTeX."""

import math
from collections.abc import Mapping
from typing import Any

Row = Mapping[str, Any]


def interval(row: Row) -> tuple[str, str, str]:
    """The median, and the distances down to the 5 % and up to the 95 % point, to two digits of those."""
    below, above = row["median"] - row["q05"], row["q95"] - row["median"]
    smaller = min(below, above)
    decimals = max(0, 1 - math.floor(math.log10(smaller))) if smaller > 0 else 4
    style = f".{decimals}f" if decimals <= 8 else ".4e"
    return format(row["median"], style), format(below, style), format(above, style)


def cells(row: Row) -> list[str]:
    """Median, 90 % interval, ESS, R-hat, and the truth if the row has one."""
    median, below, above = interval(row)
    ess = "" if row["ess_bulk"] is None else f"{row['ess_bulk']:.0f}"
    r_hat = "" if row["r_hat"] is None else f"{row['r_hat']:.3f}"
    return [median, f"-{below} +{above}", ess, r_hat, *([f"{row['truth']:.4g}"] if "truth" in row else [])]


def headings(parameters: Mapping[str, Row]) -> list[str]:
    has_truth = any("truth" in row for row in parameters.values())
    return ["median", "90 % interval", "bulk ESS", "R-hat", *["truth"] * has_truth]


def scalar_rows(parameters: Mapping[str, Row]) -> dict[str, Row]:
    """Without the elements of arrays, such as each layer's temperature."""
    return {name: row for name, row in parameters.items() if "[" not in name}


def latex(parameters: Mapping[str, Row], *, sampled: bool = True) -> str:
    rows = []
    for name, row in parameters.items():
        median, below, above = interval(row)
        escaped = name.replace("_", r"\_")
        rows.append(rf"{escaped} & ${median}^{{+{above}}}_{{-{below}}}$ \\")
    title = r"Median and 90\,\% interval" + " (Laplace approximation)" * (not sampled)
    head = [r"\begin{tabular}{lr}", r"\hline", rf"Parameter & {title} \\", r"\hline"]
    return "\n".join([*head, *rows, r"\hline", r"\end{tabular}"])
