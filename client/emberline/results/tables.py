"""The parameter table, as text and as LaTeX."""

import math
import re
from collections.abc import Mapping
from typing import Any

Row = Mapping[str, Any]
WORDS = ("parameter", "unit", "meaning", "fit")  # the columns that are not numbers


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


def stated(row: Row) -> tuple[str, str, str, int]:
    """As `interval`. A limit has its sign in front, and neither it nor a constant has the two distances."""
    for key, sign in (("upper_limit", "< "), ("lower_limit", "> ")):
        if key in row:
            limit, width = row[key], row["q95"] - row["q05"]
            power = math.floor(math.log10(abs(limit))) if limit and not 1e-3 <= abs(limit) < 1e6 else 0
            step = min(width, abs(limit) or width) / 10.0**power
            decimals = min(max(0, 2 - math.ceil(math.log10(step))), 8) if step > 0 else 4
            return f"{sign}{limit / 10.0**power:.{decimals}f}", "", "", power
    median, below, above, power = interval(row)
    if row["q95"] - row["q05"] <= 1e-12 * abs(row["median"]):
        return f"{row['median'] / 10.0**power:.6g}", "", "", power
    return median, below, above, power


def _no_interval(row: Row) -> str:
    side = "upper" if "upper_limit" in row else "lower" if "lower_limit" in row else ""
    return ("the prior's limit" if row["is_set_by_prior"] else f"95 % {side} limit") if side else "fixed"


def scalar_rows(parameters: Mapping[str, Row]) -> dict[str, Row]:
    """Without the elements of arrays, such as each layer's temperature."""
    return {name: row for name, row in parameters.items() if "[" not in name}


def columns(summary: Row) -> dict[str, list[str]]:
    """The cells under each heading. An empty column, such as R-hat without chains, is left out."""
    rows = scalar_rows(summary["parameters"])
    numbers = [(*each[:3], f"e{each[3]}" * bool(each[3])) for each in map(stated, rows.values())]

    def each(key: str, style: str = "") -> list[str]:
        return ["" if row.get(key) is None else format(row[key], style) for row in rows.values()]

    found = {
        "parameter": list(rows),
        "median": [median + power for median, _, _, power in numbers],
        "90 % interval": [
            f"-{below}{power} +{above}{power}" if below else _no_interval(row)
            for (_, below, above, power), row in zip(numbers, rows.values(), strict=True)
        ],
        "truth": each("truth", ".4g"),
        "unit": each("unit"),
        "ESS": each("ess_bulk", ".0f"),
        "R-hat": each("r_hat", ".3f"),
        "meaning": each("meaning"),
    }
    return {heading: cells for heading, cells in found.items() if any(cells)}


def aligned(table: Mapping[str, list[str]]) -> str:
    padded = [
        [
            (cell.ljust if heading in WORDS else cell.rjust)(max(map(len, [heading, *cells])))
            for cell in [heading, *cells]
        ]
        for heading, cells in table.items()
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def text(summary: Row) -> str:
    lines = ["SIMULATED data" * summary["simulated"], aligned(columns(summary))]
    return "\n".join(
        filter(
            None, [*lines, _chi_square(summary), _light(summary), *_detections(summary), evidence(summary)]
        )
    )


def _detections(summary: Row) -> list[str]:
    found = summary.get("sequences")
    return (
        [
            f"In the frames, {name}: {'detected' if row['is_detected'] else 'NOT detected'}; S/N "
            f"{row['at_fit']:.1f} at the fit; false alarm "
            f"{'<= ' * (row['false_alarm'] * found['trials'] < 1)}{row['false_alarm']:.2g}."
            for name, row in found["templates"].items()
        ]
        if found
        else []
    )


def _chi_square(summary: Row) -> str:
    if not (parts := summary.get("chi_square")):
        return ""
    value = sum(each["value"] for each in parts.values())
    return f"Chi-square by the data's own errors: {value:.0f} for {summary['pixels']} pixels."


def _light(summary: Row) -> str:
    light, parts = summary.get("bolometric") or {}, []
    for key, form in (("effective_temperature", "Teff = {} K"), ("log10_luminosity", "log10 L/Lsun = {}")):
        if key in light:
            parts.append(form.format("{} -{} +{}".format(*interval(light[key]))))
    return "; ".join(parts) + "." * bool(parts)


def plus_minus(estimate: Row, decimals: int = 2) -> str:
    """The error is rounded up."""
    error = math.ceil(estimate["error"] * 10**decimals) / 10**decimals
    return f"{estimate['value']:.{decimals}f} +- {error:.{decimals}f}"


def evidence(summary: Row) -> str:
    """A line, or nothing if the fit has no evidence."""
    if not summary.get("log_evidence"):
        return ""
    found, line = summary["evidence"], f"Evidence: ln Z = {plus_minus(summary['log_evidence'])}"
    if found["flat_priors"]:
        line += f", but for a constant from the free {' and '.join(found['flat_priors'])}"
    return " ".join([line + ".", *["UNRELIABLE."] * bool(found["doubts"]), *found["doubts"]])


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
        median, below, above, power = stated(row)
        value = (
            median + f"^{{+{above}}}_{{-{below}}}" * bool(below) + rf" \times 10^{{{power}}}" * bool(power)
        )
        unit = unit_label(row.get("unit", "")).replace("%", r"\%")
        symbol = label(name.replace("_", r"\_"), row)
        rows.append(rf"{symbol} & ${value}$ & {unit} \\")
    title = r"Median and 90\,\% interval" + " (Laplace approximation)" * (summary["method"] != "nuts")
    title += r", or 95\,\% limit" * any("is_set_by_prior" in row for row in summary["parameters"].values())
    head = [r"\begin{tabular}{lrl}", r"\hline", rf"Parameter & {title} & Unit \\", r"\hline"]
    return "\n".join([*head, *rows, r"\hline", r"\end{tabular}"])
