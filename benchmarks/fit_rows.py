"""What gradients and whole fits cost."""

import importlib.util
import json

import numpy as np
from bench import SkippedError, row, take_turns
from inputs import ONE_DETECTOR, TRUTH, fixing
from opacity_rows import YARDSTICKS, in_yardsticks

import emberline as el
from support.releases import RELEASE, first_release

ACCURACY = 2e-4  # of the default spectrum
_FIT = "{seconds:.0f} s, {gradients:,} gradients, {peak:.2f} GB; {verdict}"
HELD = _FIT.replace(
    "{seconds:.0f} s", "{seconds:.0f} s, of which {timings[later_opacities]:.0f} s for fine tiles"
)
# The absent gases' truth lies outside their priors.
POINT = TRUTH | {"log10_mmr_CO2": -9.0, "log10_mmr_HCN": -9.0, "jitter": 0.01}


def held(bench, name):
    """A copy of the store as `prepare` left it."""
    bench.figures("band-tables")
    return bench.copy(bench.work / "band-tables", name)


def _exojax_layers(bench):
    """For each of its solvers, the fewest layers that are as accurate as Emberline's default."""

    def write(folder):
        detector, found = bench.inputs.detector(), {}
        converged = bench.peer("exojax", "converging", detector, "ibased_linsap", 2000)
        for solver in ("ibased", "ibased_linsap"):
            layers = 40
            while (
                error := np.abs(
                    converged.also("converging", detector, solver, layers).numbers / converged.numbers - 1
                ).max()
            ) > ACCURACY:
                layers = int(layers * np.sqrt(error / ACCURACY)) + 1  # both are of second order
            found[solver] = layers
        converged.stop()
        (folder / "layers.json").write_text(json.dumps(found))

    return json.loads((bench.inputs.kept("exojax-layers", write) / "layers.json").read_text())


@row(
    "{ours:.1f} ms: {ratio:.0f} times as fast as ExoJAX's `{solver}` on {layers} layers, and "
    "{over_reading:.1f} times the time to read its {megabytes:.0f} MB"
)
def gradient(bench):
    solvers, detectors = _exojax_layers(bench), len(bench.inputs.detectors)
    peers = [
        bench.peer("exojax", "detector", bench.inputs.detector(), *each, bits=32) for each in solvers.items()
    ]
    side = bench.ours(held(bench, "gradient"), "coarse", bench.inputs.band(), {}, POINT)
    ours, reading, *theirs = take_turns(side, side.also("memory", float(side.numbers)), *peers)
    seconds, solver = min(zip(theirs, solvers, strict=True))
    figures = {"ours": 1e3 * ours, "exojax": 1e3 * seconds * detectors, "ratio": seconds * detectors / ours}
    figures |= {"solver": solver, "layers": solvers[solver], "megabytes": side.numbers / 1e6}
    return figures | {"over_reading": ours / reading}


@row("{ratio:.2f} times: {every:.1f} s and {one:.1f} s")
def compiling(bench):
    one, every = (
        bench.ours(held(bench, "compiling"), "coarse", bench.inputs.band(), overrides, POINT).stop().first
        for overrides in ({"data.orders": [str(ONE_DETECTOR)]}, {})
    )
    return {"one": one, "every": every, "ratio": every / one}


@row(YARDSTICKS + HELD)
def band(bench):
    return in_yardsticks(bench, bench.fit(held(bench, "band"), "retrieve", bench.inputs.band()))


@row("{ratio:.2f} times: " + HELD)
def correlated(bench):
    before, store = bench.figures("band"), held(bench, "correlated")
    figures = bench.fit(store, "retrieve", bench.inputs.band(correlated=True))
    return figures | {"ratio": figures["seconds"] / before["seconds"]}


@row(
    "{ratio:.2f} times: "
    + HELD
    + "; spreads of {spread:.2f} from the exact model, and {checked:.2f} in the self-check"
)
def wide(bench):
    config, store = bench.inputs.wide(), bench.empty("wide")
    figures = {"tables": bench.command(store, "prepare", config)} | bench.fit(store, "retrieve", config)
    figures["spread"], figures["checked"] = (
        (figures[key] or {}).get("spread", np.nan) for key in ("coarse", "self_check")
    )
    return figures | {"ratio": figures["seconds"] / bench.figures("band")["seconds"]}


@row(
    "{ratio:.0f} times as fast: {ours:.1f} ms and {theirs:.0f} ms; they differ by {median:.0e} in the "
    "median, and {largest:.0e} at most"
)
def petitradtrans(bench):
    bench.python("petitradtrans")
    point = {name: value for name, value in TRUTH.items() if name.startswith(("T_", "log"))}
    near = {name: {"uniform": sorted([0.99 * value, 1.01 * value])} for name, value in point.items()}
    overrides = fixing(near | {"rv": 0, "vsini": 0, "q1": 0, "q2": 0})
    overrides |= {"data.orders": [str(ONE_DETECTOR)], "atmosphere.cia": []}
    peer = bench.peer("petitradtrans", "forward", bench.inputs.exported())
    side = bench.ours(bench.empty("petitradtrans"), "forward", bench.inputs.band(), overrides, point)
    (theirs, ours), difference = (
        take_turns(peer, side),
        np.abs(peer.numbers / peer.numbers.mean() / side.numbers - 1),
    )
    figures = {"ours": 1e3 * ours, "theirs": 1e3 * theirs, "ratio": theirs / ours}
    return figures | {"median": np.median(difference), "largest": difference.max()}


def _beside_release(bench, name, *arguments):
    """A command from an empty store, and the same with release 0.1."""
    if not (path := first_release(bench.empty("release"))) or not importlib.util.find_spec("corner"):
        raise SkippedError(f"release 0.1 needs the commit {RELEASE} in this clone, and the package `corner`")
    new = bench.fit(bench.empty(name), *arguments)
    old = bench.fit(bench.empty(f"{name}-release"), *arguments, PYTHONPATH=path)
    return new | {"release": old, "ratio": new["seconds"] / old["seconds"]}


@row(
    "{ratio:.2f} of {release[seconds]:.0f} s: "
    + _FIT
    + "; medians within {shift:.2f} sd, widths within {widths:.0%}"
)
def case1(bench):
    config = bench.real_data() / "luhman16a/case1.toml"
    brief = ["--set", "atmosphere.layers=20"] * bench.small
    figures = _beside_release(bench, "case1", "retrieve", config, *brief)
    new, old = (
        np.array([each["posterior"][name] for name in figures["release"]["posterior"]]).T
        for each in (figures, figures["release"])
    )
    width = old[2] - old[0]
    shift, widths = np.abs(new[1] - old[1]) / (width / 3.29), np.abs((new[2] - new[0]) / width - 1)
    return figures | {"shift": shift.max(), "widths": widths.max()}


@row(YARDSTICKS + _FIT)
def four_detectors(bench):
    data, store = bench.real_data() / "data", bench.empty("four-detectors")
    config = bench.empty("four-detectors-config") / "fit.toml"
    sources = [
        "--absorber",
        f"CO={data}/exomol/CO/12C-16O/Li2015",
        "--absorber",
        f"H2O={data}/hitran/H2O.data",
    ]
    sources += [word for pair in ("H2-H2", "H2-He") for word in ("--cia", data / f"cia/{pair}_4000-4700.cia")]
    sources += ["--resolving-power", 1e5, *["--range", 2293, 2295] * bench.small]
    bench.command(store, "init", data / "spectra/luhman16a_four_detectors.dat", "--out", config, *sources)
    return in_yardsticks(bench, bench.fit(store, "retrieve", config))


@row("{ratio:.2f} of {release[seconds]:.0f} s: " + _FIT)
def demo(bench):
    return _beside_release(bench, "demo", "demo")


@row("{clear:.1e} clear, {deck:.1e} with a deck, and {cloud:.1e} with a cloud")
def converged(bench):
    config = bench.inputs.few_pixels(
        "converged", {"CO": "builtin:CO", "H2O": bench.inputs.water("sparse")}, 4356, 4361
    )
    truth = {
        name: value for name, value in TRUTH.items() if "mmr" not in name or name.endswith(("_CO", "_H2O"))
    }
    slow = {
        "layers": 70 if bench.small else 2100,
        "angles": 12,
        "opacity": "lpf",
        "precision": "double",
    }
    slow = {f"atmosphere.{key}": value for key, value in slow.items()} | {"grid.velocity_step": 0.15}
    errors = {}
    bench.use_empty_store("converged")
    for name, values in {
        "clear": {},
        "deck": {"deck_pressure": 0.7},
        "cloud": {"cloud_base": 0.7, "cloud_depth": 2, "cloud_settling": 3},
    }.items():
        overrides = fixing(truth | {"vsini": 0} | values) | {"atmosphere.clouds": [name] if values else []}
        default, exact = (el.Fit(config, overrides | each).spectrum({}) for each in ({}, slow))
        errors[name] = float(np.abs(default / exact - 1).max())
    return errors
