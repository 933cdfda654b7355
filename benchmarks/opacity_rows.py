"""What tables cost, how well they are shared, and how far they err."""

import hashlib
import os
import shutil
import time

import jax
import numpy as np
from bench import SkippedError, row, take_turns
from inputs import KNOTS, PRIORS, TRUTH, fixing, lattice

import emberline as el
from support.fits import flags
from support.servers import Server

# A table for wide priors.
YARDSTICKS = "{yardsticks:.0f} yardsticks of {yardstick:.0f} ms: "
PRESSURES = np.geomspace(1e-5, 100, 36).tolist()
TEMPERATURES = np.geomspace(300, 3000, 28).tolist()


def _errors(side, folder):
    errors = np.abs(side.numbers / np.load(folder / "lines.npz")["sums"] - 1)
    return {"median": np.median(errors), "largest": errors.max()}


@row(
    "{exojax:.0f} ms; Emberline's takes {ours:.1f} ms, {ratio:.0f} times less, and its "
    "spectrum differs by {difference:.0e}"
)
def yardstick(bench):
    folder = bench.inputs.case1()
    sides = bench.peer("exojax", "case1", folder), bench.ours(bench.empty("yardstick"), "case1", folder)
    theirs, ours = take_turns(*sides)
    difference = np.abs(sides[0].stop().numbers / sides[1].stop().numbers - 1).max()
    return {"exojax": 1e3 * theirs, "ours": 1e3 * ours, "ratio": theirs / ours, "difference": difference}


def in_yardsticks(bench, figures):
    """By a yardstick that is timed now, as a machine's speed wanders."""
    side = bench.peer("exojax", "case1", bench.inputs.case1())
    (seconds,) = take_turns(side)
    side.stop()
    return figures | {"yardsticks": figures["seconds"] / seconds, "yardstick": 1e3 * seconds}


@row(
    "{ratio:.2f} times the {reading:.2f} µs of reading: {storing:.2f} µs to sort and store it, and "
    "{table:.2f} µs for the table"
)
def further_line(bench):
    folder, sides = bench.inputs.direct_sum(), []
    for name in ("1e6", "1e7"):
        task = "table", bench.inputs.water(name), folder, PRESSURES, TEMPERATURES
        sides.append(bench.ours(bench.empty("further-line"), *task))
    short, long = sides
    further = 1e-6 * bench.inputs.count(9e6)
    reading = (
        np.diff([long.also("reading", bench.inputs.water(name)).first for name in ("1e6", "1e7")])[0]
        / further
    )
    storing, table = (long.setup - short.setup) / further - reading, (long.first - short.first) / further
    figures = {"reading": reading, "storing": storing, "table": table, "ratio": (storing + table) / reading}
    short.stop(), long.stop()
    return figures | {"long": {"seconds": long.first, "peak": long.peak, **_errors(long, folder)}}


@row("{seconds:.0f} s and {peak:.2f} GB, of which {timings[opacities]:.0f} s for the opacities; {verdict}")
def long_list(bench):
    config, store = bench.inputs.long_fit(), bench.empty("long-list")
    bench.cleanup.callback(shutil.rmtree, store)  # several GB
    unseen = [f"parameters.{name}={TRUTH[name]}" for name in ("T_1", "T_2", "T_3", "T_7", "q1", "q2")]
    return bench.fit(store, "retrieve", config, *flags(unseen))


@row(YARDSTICKS + "{seconds:.0f} s and {peak:.2f} GB")
def band_tables(bench):
    config = bench.inputs.band()
    return in_yardsticks(bench, bench.command(bench.empty("band-tables"), "prepare", config))


@row(
    "{ours[seconds]:.1f} s, with errors of {ours[median]:.0e} and {ours[largest]:.0e}. PreMODIT takes "
    "{exojax[ratio]:.1f} times as long ({exojax[median]:.0e} and {exojax[largest]:.0e}), and RADIS "
    "{radis[ratio]:.0f} times ({radis[median]:.0e} and {radis[largest]:.0e})"
)
def peer_tables(bench):
    folder, ours = bench.inputs.direct_sum(), bench.figures("further-line")["long"]
    figures = {"ours": ours}
    for name, arguments, calls in (
        ("exojax", (PRESSURES,), len(TEMPERATURES)),
        ("radis", (), len(TEMPERATURES) * len(PRESSURES)),
    ):
        side = bench.peer(name, "table", folder, *arguments)
        seconds = side.setup + side.first + (calls - 1) * side.ask()["seconds"]
        figures[name] = {"seconds": seconds, "ratio": seconds / ours["seconds"], "setup": side.setup}
        figures[name] |= {"peak": side.peak, **_errors(side.stop(), folder)}
    return figures


@row("{largest:.1e} at most, and {median:.1e} in the median draw")
def tolerance(bench):
    config = bench.inputs.few_pixels("narrow", {"H2O": bench.inputs.water("narrow")}, 4356.5, 4357.5)
    still = fixing({"rv": 0, "vsini": 0, "q1": 0, "q2": 0, "jitter": 0})  # rotation would average errors away
    bench.use_empty_store("tolerance")
    table = el.Fit(config, still)
    direct = el.Fit(config, still | {"atmosphere.opacity": "lpf", "atmosphere.precision": "double"})
    random, errors = np.random.default_rng(0), []
    knots = [f"T_{n + 1}" for n in range(len(KNOTS))]
    corners = [
        {
            "logg": logg,
            "log10_mmr_H2O": amount,
            **dict(zip(knots, np.geomspace(*ends, len(knots)), strict=True)),
        }
        for ends in ((400, 900), (1800, 3500))
        for logg, amount in ((3.5, -1.3), (5.5, -4))
    ]
    while len(errors) < 12:
        point = (
            corners.pop() if corners else {name: random.uniform(*PRIORS[name]) for name in table.parameters}
        )
        if np.isfinite(table.log_likelihood(point)):
            errors.append(float(np.abs(table.spectrum(point) / direct.spectrum(point) - 1).max()))
    return {"largest": np.max(errors), "median": np.median(errors), "errors": errors}


@row(
    "{first} tiles; then {inside} embedded, {remote} over HTTP, and {wider} and {hotter} new ones; "
    "{again} made twice"
)
def sharing(bench):
    source, store = bench.inputs.water("case1"), bench.empty("sharing")
    config = bench.inputs.few_pixels("sharing", {"H2O": source}, 4346, 4370)
    copy = shutil.copytree(source.parent, bench.empty("sharing-copy") / "mine") / source.name
    first = ["data.range=[2.294, 2.301]", "atmosphere.temperature_range=[400, 2400]"]
    inside = ["data.range=[2.296, 2.299]", "atmosphere.temperature_range=[600, 2000]", "atmosphere.layers=53"]
    inside += [f"absorbers.H2O.source={copy}", "atmosphere.pressure_bar=[1e-4, 30]"]
    held, counts = {}, {"again": 0}

    def count(name, overrides, home=store, **variables):
        bench.command(home, "prepare", config, *flags(overrides), **variables)
        now = {path: path.stat().st_mtime_ns for path in store.glob("library/tiles/*/*")}
        counts[name] = len(now.keys() - held.keys())
        counts["again"] += sum(now[path] != made for path, made in held.items())
        held.update(now)

    count("first", first)
    count("inside", inside)
    with Server(bench.empty("sharing-server"), "--workers", 1, home=store) as server:
        count(
            "remote",
            [*inside, "atmosphere.layers=31"],
            bench.empty("sharing-client"),
            EMBERLINE_URL=server.url,
        )
    count("wider", first[1:])
    count("hotter", [])
    return counts


@row("{ratio:.2f} times: {one:.0f} s and {two:.0f} s; the tables are {equal}")
def workers(bench):
    """Each worker is held to one core, as if it had a machine of its own."""
    source, cores = bench.inputs.absorbers("band")["H2O"], sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise SkippedError("there is one core")
    wide, grid = (
        {"pressures": PRESSURES, "temperature_range": (300, 3000)},
        lattice(4300, 4310 if bench.small else 4700, 2.0**-18),
    )
    seconds, hashes = [], set()
    for count in (1, 2):
        with Server(bench.empty("workers"), "--workers", count) as server:
            server.wait_for_workers(count)
            for core, process in zip(cores, server.workers(), strict=False):
                for thread in process.threads():
                    os.sched_setaffinity(thread.id, {core})
            service = el.connect(server.url, home=bench.empty("workers-client"))
            service.table(
                source, lattice(4100, 4102 if bench.small else 4130, 2.0**-18), **wide
            )  # reads the list, and compiles
            started = time.perf_counter()
            server.finish(service._tiles_request(source, grid, **wide).model_dump(mode="json"))
            seconds.append(time.perf_counter() - started)
            leaves = jax.tree.leaves(service.table(source, grid, **wide))
            hashes.add(tuple(hashlib.sha256(np.asarray(each)).digest() for each in leaves))
    equal = "equal, bit for bit" if len(hashes) == 1 else "DIFFERENT"
    return {"one": seconds[0], "two": seconds[1], "ratio": seconds[0] / seconds[1], "equal": equal}
