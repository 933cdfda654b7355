"""A time series of spectra, from a cube or from a folder with a file for each frame."""

import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from emberline.spectra import axis, cells, headings
from emberline.spectra.choice import standard_deviation
from emberline.spectra.named_arrays import read_arrays
from emberline.spectra.orders import _select
from emberline.spectra.pixels import Pixels, _label, _medium, _unit, naming, read_pixels
from emberline.spectra.section import DataSection, Medium
from emberline.spectra.sequence_section import SequenceSection
from emberline.spectra.table import Column, Table
from emberline_core.errors import EmberlineError, EmberlineWarning, NewerFormatError
from emberline_core.grid import Floats

FORMAT_VERSION = 1
SIMULATED = "simulated_sequence_version"  # the array that marks a file of `emberline simulate`
FEWEST_PIXELS = 32

# What is known of each frame, and the headings that leave no doubt. The first that a file has is taken.
_PHASE = {"phase": r"(orbital )?(ph|phi|phases?)"}
_WHEN = {
    "bjd": r"(time )?bjd( tdb)?",
    "mjd": r"(time )?mjd( utc| avg| mid)?",
}
_HOW_FAST = {
    "barycentric": r"berv|barycorr|barycentric( velocity| correction)?",
    "star_velocity": r"rvel|star velocity",
}
_UNITS = {r"m/s|ms(-1)?": 1e3, r"deg(rees?)?|°": 360.0, r"rad(ians?)?": 2 * np.pi}
_SAME = 1e-3  # of a pixel: frames whose wavelengths differ by less share them
_NO_FRAME = re.compile(r"(?i)[.~].*|readme.*|thumbs\.db|desktop\.ini|.*\.(toml|md|log|png|pdf|py)")


@dataclass(frozen=True, eq=False)
class Stack:
    """One order's frames, in ascending wavenumber. `flux` and `error` are (frame, pixel), NaN if bad."""

    name: str
    coordinate: Floats
    wavenumber: Floats
    flux: Floats
    error: Floats | None


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames that share their pixels.

    Attributes:
        series: A value for each frame: its `number` from 1, and whichever of `phase`, `bjd`, `mjd`,
            `barycentric`, `star_velocity` and `night` are known.
        facts: Those of `keywords.facts`, where there is a header.
    """

    orders: list[Stack]
    unit: str
    medium: Medium
    series: dict[str, Floats]
    facts: dict[str, Any]
    is_simulated: bool = False

    def __getitem__(self, rows: Any) -> "Frames":
        orders = [
            replace(each, flux=each.flux[rows], error=None if each.error is None else each.error[rows])
            for each in self.orders
        ]
        return replace(self, orders=orders, series={key: each[rows] for key, each in self.series.items()})


def read_frames(data: DataSection, sequence: SequenceSection) -> Frames:
    """In the order of the file or the folder, less the frames and pixels that the config leaves out."""
    is_folder = data.path.is_dir() and not any(data.path.glob("*.npy"))
    arrays = Table([]) if is_folder else read_arrays(data.path, data.decimal, data.encoding)
    if is_simulated := any(each.name == SIMULATED for each in arrays.columns):
        orders, series = _simulated(arrays, data)
    else:
        table = read_arrays(sequence.table, data.decimal, data.encoding) if sequence.table else Table([])
        names = [each.name for each in table.columns]
        source = getattr(sequence.table, "name", "")
        table = Table([replace(x, fault=x.fault and f"in {source}, {x.fault}") for x in table.columns])
        if names and (not any(names) or any(map(cells.is_number, names))):
            raise EmberlineError(f"{sequence.table} has no headings, or a fault in its first row. Mend that.")
        if is_folder:
            orders, series = _folder(data, sequence, table)
        else:
            with naming(data):
                series = _series(Table(table.columns + arrays.columns), sequence)
                orders = _cube(arrays, data, {len(each) for each in series.values()})
    count = len(orders[0].flux)
    with naming(data):
        for key, values in series.items():
            if len(values) != count:
                raise EmberlineError(
                    f"it has {count} frames, but {len(values)} values of {key}. Give one each."
                )
        if not is_simulated and max(sequence.exclude_frames, default=0) > count:
            raise EmberlineError(f"it has just {count} frames. Correct sequence.exclude_frames.")
        if not is_simulated and len(set(sequence.exclude_frames)) == count:
            raise EmberlineError("sequence.exclude_frames lists every frame. Keep some.")
    stacks = [stack for each in _select(orders, data) if (stack := _stack(each, data))]
    if not stacks:
        raise EmberlineError(
            f"No order of {data.path} has {FEWEST_PIXELS} pixels to fit. Check data.range and data.exclude, "
            "which are in the file's unit."
        )
    first, series = orders[0], {"number": np.arange(1.0, count + 1)} | series
    frames = Frames(stacks, first.unit, first.medium, series, first.facts, is_simulated)
    return frames[~np.isin(series["number"], sequence.exclude_frames)]


def write_frames(path: Path, nights: list[Frames]) -> None:
    """Nights with their phases and the star's velocities, marked as simulated. They share their pixels."""
    first, arrays = nights[0], dict[str, Any]({SIMULATED: FORMAT_VERSION})
    arrays |= {"unit": first.unit, "medium": first.medium, "orders": [each.name for each in first.orders]}
    for key in ("number", "phase", "star_velocity"):
        arrays[key] = np.concatenate([each.series[key] for each in nights])
    arrays["night"] = np.repeat(np.arange(len(nights)), [len(each.series["phase"]) for each in nights])
    for index, order in enumerate(first.orders):
        arrays[f"wavelength_{index}"] = order.coordinate
        for key in ("flux", "error")[: 1 + (order.error is not None)]:
            arrays[f"{key}_{index}"] = np.vstack([getattr(each.orders[index], key) for each in nights])
    with path.open("wb") as file:
        np.savez(file, **arrays)


def _simulated(arrays: Table, data: DataSection) -> tuple[list[Pixels], dict[str, Floats]]:
    """What `write_frames` wrote. The keys that chose the original's arrays have done their work."""
    own = {each.name: each for each in arrays.columns}
    try:
        NewerFormatError.check(data.path, int(own[SIMULATED].values.item()), FORMAT_VERSION)
        series = {key: own[key].numbers() for key in ("number", "phase", "star_velocity", "night")}
        unit, medium = axis.unit_name(str(own["unit"].values.item())), own["medium"].values.item()
        orders = []
        for index, name in enumerate(own["orders"].values):
            x, y = own[f"wavelength_{index}"].numbers(), own[f"flux_{index}"].numbers()
            error = own[f"error_{index}"].numbers() if f"error_{index}" in own else None
            shapes = {each.shape + x.shape for each in series.values()} | {
                np.shape(y if error is None else error)
            }
            if shapes != {y.shape} or (x.ndim, y.ndim) != (1, 2):
                raise ValueError("its arrays differ in shape")
            orders.append(Pixels(str(name), x, unit, medium, y, error, np.zeros(1, bool), {}, {}))
        if not orders or medium not in ("vacuum", "air"):
            raise ValueError("it has no orders or no medium")
    except KeyError as fault:
        raise EmberlineError(f"{data.path} lacks the array {fault}. Simulate it again.") from None
    except EmberlineError:
        raise
    except (ValueError, TypeError, OverflowError) as fault:
        raise EmberlineError(f"{data.path} is damaged: {fault}. Simulate it again.") from None
    return orders, series


def _series(table: Table, sequence: SequenceSection) -> dict[str, Floats]:
    """A phase, a time, a velocity and the night, where the config names them or their headings are plain."""
    found = {}
    phase = {} if sequence.bjd_column or sequence.mjd_column else _PHASE
    for patterns in (phase, _WHEN, _HOW_FAST, {"night": "night"}):
        named = [key for key in patterns if getattr(sequence, f"{key}_column", None)]
        for key in named or patterns:
            if named:
                columns = [_named(table, getattr(sequence, f"{key}_column"), f"sequence.{key}_column")]
            else:
                columns = [each for each in table.columns if re.fullmatch(patterns[key], _words(each))]
            if len(columns) > 1:
                names = " and ".join(each.name for each in columns)
                raise EmberlineError(f"{names} could each be the {key}. Set sequence.{key}_column.")
            if columns and not (key == "barycentric" and sequence.barycentric_applied):
                if (values := np.atleast_1d(np.squeeze(columns[0].numbers()))).ndim > 1:
                    raise EmberlineError(f"{columns[0].name} must have one value for each frame.")
                found[key] = values / _in_its_unit(columns[0])
                break
    return found


def _in_its_unit(column: Column) -> float:
    """How many of a column's unit make 1 km/s, or one orbit."""
    unit = column.unit or headings.bracket(column.name) or re.split(r"[_ ]", column.name)[-1]
    unit = re.sub(r"[\s^*.]", "", unit.casefold())
    return next((count for form, count in _UNITS.items() if re.fullmatch(form, unit)), 1.0)


def _words(column: Column) -> str:
    name = re.sub(r"[\[(].*|.*/(?=\w{2})", "", column.name)  # less its unit, and its group in HDF5
    return re.sub(r" km ?s$", "", " ".join(headings.words(name)))


def _named(table: Table, name: str | int, key: str) -> Column:
    for column in table.columns:
        if column.name.casefold() == str(name).casefold():
            return column
    raise EmberlineError(f"{key} is {name!r}, but there are only {_listing(table)}. Choose one of those.")


def _listing(table: Table) -> str:
    return ", ".join(f"{each.name} {each.values.shape}" for each in table.columns[:20]) or "no arrays"


def _cube(arrays: Table, data: DataSection, counts: set[int]) -> list[Pixels]:
    """Its axes are (order, frame, pixel), unless the count of the times fits only another."""
    images = [each for each in arrays.columns if each.values.ndim in (2, 3)]

    def find(key: str, candidates: list[Column], *, is_needed: bool = True) -> Any:
        if name := getattr(data, f"{key}_column"):
            return _named(arrays, name, f"data.{key}_column")
        if len(candidates) > 1 or (is_needed and not candidates):
            raise EmberlineError(
                f"it is not plain which array is the {key}. Set data.{key}_column to one of "
                f"{_listing(arrays)}. A sequence is a cube, or a folder of .npy files or of spectra."
            )
        return candidates[0] if candidates else None

    unknown = [each for each in images if each.role is None]
    flux = find("flux", [each for each in images if each.role == "flux"] or unknown)
    wavelength = find("wavelength", arrays.having("wavelength"))
    noisy = [each for each in images if each.role in ("error", "variance", "inverse variance", "S/N")]
    error, mask = find("error", noisy, is_needed=False), find("mask", [], is_needed=False)
    unit = _unit(wavelength, arrays, data)
    medium, shape = _medium(wavelength, arrays, data, unit), flux.values.shape
    if len(shape) not in (2, 3) or not all(shape):
        raise EmberlineError(f"{flux.name} has the shape {shape}. Save it as (order, frame, pixel).")
    usual = len(shape) - 2
    along = next((each for each in (usual, 0, len(shape) - 1) if shape[each] in counts), usual)
    of_a_frame = shape[:along] + shape[along + 1 :]

    def arranged(column: Column) -> Floats:
        values = column.numbers()
        if values.shape == shape:
            values = np.moveaxis(values, along, -2)
        elif values.shape == of_a_frame:
            values = values[..., None, :]
        else:
            raise EmberlineError(
                f"{column.name} has the shape {values.shape}, which does not go with the {shape} of "
                f"{flux.name}. Save the flux as (order, frame, pixel), and this as (order, pixel) or alike."
            )
        values = values.reshape(-1, *values.shape[-2:])
        return np.broadcast_to(values, (len(values), shape[along], values.shape[-1]))

    fluxes, places = arranged(flux), arranged(wavelength)
    if mask:
        fluxes = np.where(np.nan_to_num(arranged(mask)) != 0, np.nan, fluxes)
    errors = (
        None
        if error is None
        else standard_deviation(replace(error, values=arranged(error)), replace(flux, values=fluxes))
    )
    orders = []
    for index, (x, y) in enumerate(zip(places, fluxes, strict=True)):
        name, spread = str(index + 1) * (len(fluxes) > 1), None if errors is None else errors[index]
        order = Pixels(name, x, unit, medium, y, spread, np.zeros(1, bool), {}, arrays.facts)
        orders.append(_aligned(order, data))
    return orders


def _folder(
    data: DataSection, sequence: SequenceSection, table: Table
) -> tuple[list[Pixels], dict[str, Floats]]:
    """The files that the table lists; or else all, by name, with frame_2 before frame_10."""
    files = {
        each.name: each
        for each in data.path.iterdir()
        if each.is_file() and not _NO_FRAME.fullmatch(each.name)
        if not (sequence.table and each.samefile(sequence.table))
    }
    names = sorted(files, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    by_stem = {name.partition(".")[0]: name for name in names}
    by_stem = by_stem if len(by_stem) == len(names) else {}
    for column in table.columns:
        listed = [re.split(r"[/\\]", _label(each))[-1] for each in column.values.ravel().tolist()]
        listed = [by_stem.get(each, each) for each in listed]
        if files.keys() & set(listed) or re.fullmatch(r"file ?(names?|s)?", _words(column)):
            if missing := [each for each in listed if each not in files]:
                raise EmberlineError(f"{sequence.table} lists {missing[0]!r}, which {data.path} lacks.")
            names = listed
            break
    if not names:
        raise EmberlineError(f"The folder {data.path} holds no spectra. Check data.path.")
    with naming(data):
        series = _series(table, sequence)
    frames = [_frame(data.model_copy(update={"path": files[name]})) for name in names]
    layouts = [[(each.name, each.unit, each.medium) for each in frame] for frame in frames]
    for name, layout in zip(names, layouts, strict=True):
        if layout != layouts[0]:
            raise EmberlineError(
                f"{files[name]} and {names[0]} differ in their orders, unit or medium. Keep only the frames "
                "of one setting in the folder."
            )
    times = np.array([frame[0].facts.get("mjd", np.nan) for frame in frames])
    if not series.keys() & _WHEN.keys() and np.isfinite(times).sum() > ("phase" in series) * (len(times) - 1):
        series["mjd"] = times
    orders = []
    for own in zip(*frames, strict=True):
        size = max(len(each.flux) for each in own)
        x, y, error = (
            np.array([np.pad(row, (0, size - len(row)), constant_values=np.nan) for row in rows])
            for rows in (
                [each.coordinate for each in own],
                [np.where(each.flagged, np.nan, each.flux) for each in own],
                [each.error for each in own if each.error is not None],
            )
        )
        order = replace(own[0], coordinate=x, flux=y, error=error if len(error) == len(own) else None)
        orders.append(_aligned(order, data))
    return orders, series


def _frame(data: DataSection) -> list[Pixels]:
    """A frame needs no errors."""
    try:
        return read_pixels(data)
    except EmberlineError:
        if data.error_column:
            raise
        return read_pixels(data.model_copy(update={"error": 1.0}))


def _aligned(order: Pixels, data: DataSection) -> Pixels:
    """From (frame, pixel) wavelengths to those of a typical frame, by a cubic spline where they differ."""
    from scipy.interpolate import CubicSpline

    places = np.where(_is_placed(order.coordinate), order.coordinate, np.nan)
    counts = np.isfinite(places).sum(axis=1)
    if counts.max() < FEWEST_PIXELS:
        return replace(order, coordinate=np.full(places.shape[1], np.nan))
    whole = np.flatnonzero(counts >= max(np.median(counts), FEWEST_PIXELS))
    common = places[whole[np.argsort(np.nanmean(places[whole], axis=1))[len(whole) // 2]]]
    step = np.nanmedian(np.abs(np.diff(common)))
    flux = np.where(np.isnan(places), np.nan, order.flux)
    error = None if order.error is None else np.array(order.error)
    moved = np.flatnonzero((np.abs(places - common) > _SAME * step).any(axis=1))
    for row in moved:
        x, rank = np.unique(places[row], return_index=True)
        x, rank = x[np.isfinite(x)], rank[np.isfinite(x)]
        is_good, flux[row] = np.isfinite(y := order.flux[row, rank]), np.nan
        if is_good.sum() < FEWEST_PIXELS:
            continue
        if np.mean((common > x[0]) & (common < x[-1])) < 0.5 * np.isfinite(common).mean():
            raise EmberlineError(
                f"Frame {row + 1} has {x[0]:.6g} to {x[-1]:.6g}, and the others {np.nanmin(common):.6g} to "
                f"{np.nanmax(common):.6g} {order.unit}. Give each setting an observation of its own."
            )
        is_served = np.interp(common, x, is_good * 1.0, 0, 0) > 1 - 1e-9
        flux[row, is_served] = CubicSpline(x[is_good], y[is_good])(common[is_served])
        if error is not None:
            error[row] = np.interp(common, x, error[row, rank])
    if len(moved):
        message = f"{data.path.name}: the frames' wavelengths differ, so they are resampled to one frame's."
        warnings.warn(message, EmberlineWarning, stacklevel=1)
    return replace(order, coordinate=common, flux=flux, error=error)


def _is_placed(coordinate: Floats) -> Any:
    return (coordinate > 1e-30) & (coordinate < 1e30)


def _stack(order: Pixels, data: DataSection) -> Stack | None:
    low, high = data.range or (0, np.inf)
    keep = _is_placed(order.coordinate) & (order.coordinate >= low) & (order.coordinate <= high)
    for low, high in data.exclude:
        keep &= (order.coordinate < low) | (order.coordinate > high)
    if keep.sum() < FEWEST_PIXELS:
        return None
    wavenumber = axis.vacuum_wavenumber(order.coordinate[keep], order.unit, order.medium)
    rows = np.flatnonzero(keep)[np.argsort(wavenumber)]
    flux, error = order.flux[:, rows], None if order.error is None else order.error[:, rows]
    is_good = np.isfinite(flux) & (True if error is None else np.isfinite(error) & (error > 0))
    return Stack(
        order.name, order.coordinate[rows], np.sort(wavenumber), np.where(is_good, flux, np.nan), error
    )
