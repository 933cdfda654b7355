"""The benchmarks' SIMULATED inputs. Each is made when it is first asked for, and kept in a folder."""

import json
import shutil
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from lists import MOLECULES, copy_strongest, write_cia, write_list
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter
from scipy.special import voigt_profile

import emberline as el
from emberline_core import export
from emberline_core.opacity.line_shapes import doppler_ratio
from support.fits import EXAMPLES, REFERENCE
from support.synthetic import as_bytes, par_records

# The band: the seven orders of CRIRES+ at K2166, each on three detectors.
DETECTORS = [nm * (1 + 0.0073 * n) for nm in (1921, 1989, 2063, 2143, 2228, 2321, 2422) for n in range(3)]
ONE_DETECTOR = 16  # at 2.32 um; all eight absorbers have lines there
KNOTS = {1e-4: 750, 1e-3: 830, 1e-2: 950, 0.1: 1150, 1: 1500, 10: 2100, 100: 3000}  # bar: K
AMOUNTS = {"H2O": -2.5, "CO": -2.3, "13CO": -4, "CH4": -4.3, "NH3": -4.6, "H2S": -3.4, "CO2": -12, "HCN": -12}
TRUTH = {"logg": 5.0, "rv": 22.0, "vsini": 16.0, "q1": 0.5, "q2": 0.3}
TRUTH |= {f"T_{n}": float(kelvin) for n, kelvin in enumerate(KNOTS.values(), 1)}
TRUTH |= {f"log10_mmr_{name}": float(amount) for name, amount in AMOUNTS.items()}
PRIORS = {"logg": (3.5, 5.5), "rv": (-100, 100), "vsini": (0, 60), "q1": (0, 1), "q2": (0, 1)}
PRIORS |= {f"T_{n + 1}": (400, 3500) for n in range(len(KNOTS))}
PRIORS |= {f"log10_mmr_{name}": (-10, -1.3) for name in AMOUNTS}

# Hot water: lines, and their first and last wavenumber.
WATER = {
    "1e6": (1e6, 4345, 4370),
    "1e7": (1e7, 4345, 4370),
    "1e8": (1e8, 4230, 4480),
    "narrow": (2e4, 4356, 4358),
    "sparse": (500, 4345, 4372),
    "case1": (13_874, 4345, 4372),  # as many as the paper had
}
CHECKED = [(520, 1e-3), (1300, 0.1), (2800, 10)]  # K and bar
RADIS_STEP = 0.004  # cm-1; a little under the lattice's


def lattice(low, high, step=2.0**-20):
    """A grid on the lattice that fits use."""
    first, last = np.floor(np.log(low) / step), np.ceil(np.log(high) / step)
    return el.Grid(tuple(np.exp([first * step, last * step])), "cm-1", last - first + 1)


def true_temperature(pressure):
    return np.asarray(el.Spline(np.array([*KNOTS], float), np.array([*KNOTS.values()], float))(pressure))


def fixing(values):
    return {f"parameters.{name}": value for name, value in values.items()}


def write_config(path, tables):
    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + " }"
        return json.dumps(value, default=str)

    rows = [[f"[{name}]", *(f"{key} = {toml(x)}" for key, x in own.items())] for name, own in tables.items()]
    path.write_text("\n".join(row for own in rows for row in own) + "\n")
    return path


def write_pixels(path, wavelength, flux, error, order):
    rows = np.column_stack(np.broadcast_arrays(wavelength, flux, error, order))
    np.savetxt(path, rows, "%.9f,%.7g,%.7g,%d", header="wavelength,flux,error,order", comments="")


class Inputs:
    """With `small`, long lists have a hundredth of their lines, and spectra have few pixels."""

    def __init__(self, folder: Path, *, small: bool) -> None:
        self.folder, self.small = folder, small
        self.detectors = range(ONE_DETECTOR, ONE_DETECTOR + 2) if small else range(1, len(DETECTORS) + 1)

    def kept(self, name: str, write: Callable[[Path], object]) -> Path:
        """The folder that `write` filled, now or earlier."""
        folder = self.folder / name
        if not (folder / "whole").exists():
            print(f"Simulating {name}", flush=True)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            with warnings.catch_warnings(action="ignore"):
                write(folder)
            (folder / "whole").touch()
        return folder

    def count(self, lines: float) -> int:
        return int(lines / 100 if self.small and lines > 1e5 else lines)

    def _list(self, name, molecule, lines, low, high, packed=True) -> Path:
        folder = self.kept(
            name, lambda at: write_list(at, molecule, self.count(lines), low, high, packed=packed)
        )
        return next(folder.glob("*/*/Simulated"))

    def water(self, name: str) -> Path:
        """The largest is not compressed, which would take ten minutes."""
        return self._list(f"water-{name}", "H2O", *WATER[name], packed=name != "1e8")

    def absorbers(self, kind: str) -> dict[str, Path]:
        span = {"band": (4000, 5250), "wide": (1960, 10_040)}[kind]
        return {name: self._list(f"{kind}-{name}", name, 1e6, *span, kind == "band") for name in MOLECULES}

    def cia(self) -> list[Path]:
        pairs = "H2-H2", "H2-He"
        folder = self.kept(
            "cia", lambda at: [write_cia(at / f"{pair}_simulated.cia", pair) for pair in pairs]
        )
        return [folder / f"{pair}_simulated.cia" for pair in pairs]

    def tables(self, absorbers: dict[str, Path], resolving_power: float = 1e5) -> dict:
        """A config with wide priors, for the file data.csv. It sets no grid and no layers."""
        names = [name for name in PRIORS if "mmr" not in name or name.rpartition("_")[2] in absorbers]
        return {
            "data": {"path": "data.csv", "unit": "um", "medium": "vacuum", "flux_unit": "F_nu"},
            "instrument": {"resolving_power": resolving_power},
            "flux": {"scale": "normalised", "continuum_degree": 1},
            "noise": {"model": "jitter", "per_order": False},
            "atmosphere": {
                "temperature": "spline",
                "temperature_knots_bar": [*KNOTS],
                "temperature_range": [250, 4500],
                "cia": self.cia(),
            },
            "absorbers": {name: {"source": source} for name, source in absorbers.items()},
            "parameters": {name: {"uniform": PRIORS[name]} for name in names}
            | {"jitter": {"exponential": 10}},
        }

    def _observe(self, folder, tables, wavelength, overrides):
        """Write fit.toml, and return its model at the truth. By MODIT, it shares no table's error."""
        write_pixels(folder / "data.csv", wavelength, 1.0, 1.0, 1)
        truth = {name: x for name, x in (TRUTH | {"radius": 1.0}).items() if name in tables["parameters"]}
        overrides = fixing(truth) | {"atmosphere.opacity": "modit"} | overrides
        return np.asarray(el.Fit(write_config(folder / "fit.toml", tables), overrides).spectrum({}))

    def _detectors(self, numbers):
        pixels = np.exp(np.arange(128 if self.small else 2048) / 3e5)
        wavelength = np.concatenate([DETECTORS[n - 1] / 1000 * pixels for n in numbers])
        return wavelength, np.repeat(numbers, len(pixels))

    def band(self, *, correlated: bool = False) -> Path:
        """At S/N 40. The correlated one adds 1 % of jitter, and 1 % of Matern-3/2 noise 7 pixels long."""

        def write(folder):
            (wavelength, order), tables = self._detectors(self.detectors), self.tables(self.absorbers("band"))
            noise = np.random.default_rng(0).normal(size=(3, len(order)))
            # Across the gaps too, so that there is one grid to compile for.
            gapless = np.exp(np.arange(np.log(wavelength[0]) - 1e-5, np.log(wavelength[-1]) + 1e-5, 1 / 3e5))
            model = CubicSpline(gapless, self._observe(folder, tables, gapless, {"grid.velocity_step": 0.55}))
            flux = model(wavelength).reshape(len(self.detectors), -1)
            flux = np.ravel(flux / flux.mean(axis=1, keepdims=True)) + noise[0] / 40
            write_pixels(folder / "data.csv", wavelength, flux, 1 / 40, order)
            smooth = lfilter([1], np.poly([np.exp(-np.sqrt(3) / 7)] * 2), noise[1])
            flux += 0.01 * (smooth / smooth.std() + noise[2])
            write_pixels(folder / "correlated.csv", wavelength, flux, 1 / 40, order)
            tables["data"]["path"], tables["noise"] = "correlated.csv", {"model": "gp-matern32"}
            tables["parameters"]["gp_variance"] = {"log_uniform": [1e-6, 1e-2]}
            tables["parameters"]["gp_length"] = {"log_uniform": [0.01, 1]}
            write_config(folder / "correlated.toml", tables)

        return self.kept("band", write) / ("correlated.toml" if correlated else "fit.toml")

    def wide(self) -> Path:
        """1-5 um at R = 2700 in Jy, with photon noise and S/N 100 at the median flux."""

        def write(folder):
            low, high = (2.3, 2.33) if self.small else (1, 5)
            wavelength = np.exp(np.arange(np.log(low), np.log(high), 1 / 5400))
            tables = self.tables(self.absorbers("wide"), 2700)
            tables["data"]["flux_unit"], tables["flux"] = "mJy", {"scale": "absolute", "distance_pc": 10}
            unresolved = {name: TRUTH[name] for name in ("vsini", "q1", "q2")}
            tables["parameters"] |= unresolved | {"radius": {"uniform": [0.5, 2]}}
            flux = self._observe(folder, tables, wavelength, {"grid.velocity_step": 1.2})
            error = np.sqrt(flux * np.median(flux)) / 100
            write_pixels(
                folder / "data.csv", wavelength, np.random.default_rng(0).normal(flux, error), error, 1
            )

        return self.kept("wide", write) / "fit.toml"

    def long_fit(self) -> Path:
        """Water alone, on 6144 pixels that the 1e8 lines all reach. Its strongest million make the data."""

        def write(folder):
            wavelength = np.geomspace(1e4 / 4455, 1e4 / 4255, 6144)[: 128 if self.small else None]
            short = copy_strongest(self.water("1e8"), folder / "short", self.count(1e6))
            tables = self.tables({"H2O": self.water("1e8")})
            flux = self._observe(folder, tables, wavelength, {"absorbers.H2O.source": str(short)})
            noisy = np.random.default_rng(0).normal(flux, 1 / 40)
            write_pixels(folder / "data.csv", wavelength, noisy, 1 / 40, 1)

        return self.kept("long-fit", write) / "fit.toml"

    def few_pixels(self, name: str, absorbers: dict, low: float, high: float) -> Path:
        """The band's config on pixels from `low` to `high` cm-1, whose data mean nothing."""

        def write(folder):
            write_pixels(folder / "data.csv", 1e4 / np.arange(low, high, 0.015), 1.0, 1 / 40, 1)
            write_config(folder / "fit.toml", self.tables(absorbers))

        return self.kept(name, write) / "fit.toml"

    def _for_exojax(self, folder, grid, pixels, pressure, temperature, absorbers, point):
        """Emberline's own cross-sections along the true profile, and their slopes in ln T."""
        arrays = {"grid": grid.wavenumber, "pixels": pixels, "pressure": pressure, "temperature": temperature}
        for name, source in absorbers.items():
            reach = np.outer(temperature, [0.99, 1.02])
            table = el.connect().table(source, grid, pressures=pressure, temperature_range=reach)
            own, warmer = (np.log(table.cross_section(temperature * x, pressure)) for x in (1, 1.01))
            arrays |= {name: [own, (warmer - own) / np.log(1.01)], f"mass_{name}": table.mass}
        np.savez(folder / "exojax.npz", **arrays)
        settings = {"absorbers": [*absorbers], "cia": self.cia(), "point": point}
        (folder / "exojax.json").write_text(
            json.dumps(settings | {"knots": [*KNOTS], "priors": PRIORS}, default=str)
        )

    def case1(self) -> Path:
        """A fit of the size of Case I, with built-in CO, simulated water, and data that mean nothing."""

        def write(folder):
            tables = tomllib.loads((EXAMPLES / "luhman16a/case1.toml").read_text())
            absorbers, wavelength = (
                {"CO": "builtin:CO", "H2O": self.water("case1")},
                np.geomspace(2.2876, 2.301, 1009),
            )
            tables["absorbers"] = {name: {"source": source} for name, source in absorbers.items()}
            tables["data"] = {"path": "data.csv", "unit": "um", "medium": "vacuum"}
            tables["atmosphere"]["cia"] = self.cia()
            write_pixels(folder / "data.csv", wavelength, 1.0, 0.1, 1)
            write_config(folder / "fit.toml", tables)
            pressure, point = np.geomspace(1e-8, 100, 100), REFERENCE | {"jitter": 0.0134}
            profile = pressure, point["T0"] * pressure ** point["alpha"]
            self._for_exojax(folder, el.Grid(**tables["grid"]), 1e4 / wavelength, *profile, absorbers, point)

        return self.kept("case1", write)

    def detector(self) -> Path:
        """One detector of the band for ExoJAX, on steps of 0.57 km/s."""

        def write(folder):
            pixels, pressure = 1e4 / self._detectors([ONE_DETECTOR])[0], np.geomspace(1e-5, 100, 85)
            grid = lattice(pixels.min() * (1 - 170 / 3e5), pixels.max() * (1 + 170 / 3e5), 2.0**-19)
            profile, point = (pressure, true_temperature(pressure)), TRUTH | {"jitter": 0.01}
            self._for_exojax(folder, grid, pixels, *profile, self.absorbers("band"), point)

        return self.kept("detector", write)

    def exported(self) -> Path:
        """The same detector's tables for petitRADTRANS, at about its usual resolving power of a million."""

        def write(folder):
            pixels, species = 1e4 / self._detectors([ONE_DETECTOR])[0], {}
            grid = lattice(pixels.min() * (1 - 30 / 3e5), pixels.max() * (1 + 30 / 3e5))
            temperature, pressure = np.geomspace(700, 3100, 20), np.geomspace(1e-5, 100, 36)
            for name, source in self.absorbers("band").items():
                table = el.connect().table(source, grid, pressures=pressure, temperature_range=(699, 3101))
                values = np.array(
                    [table.cross_section(each + 0 * pressure, pressure) for each in temperature]
                )
                shares = {source.parent.name: 1.0}
                cube = export.Cube(
                    table.molecule,
                    table.mass,
                    "SIMULATED",
                    shares,
                    temperature,
                    pressure,
                    grid.wavenumber,
                    values,
                )
                path = export.usual_path(folder / "input_data", cube, "petitradtrans", 1e6, natural=False)
                path.parent.mkdir(parents=True, exist_ok=True)
                export.write(path, cube)
                species[path.name.partition(".")[0]] = 10 ** AMOUNTS[name]
            pressure = np.geomspace(1e-5, 100, 140)
            arrays = {
                "pressure": pressure,
                "temperature": true_temperature(pressure),
                "grid": grid.wavenumber,
            }
            np.savez(
                folder / "model.npz", pixels=pixels, species=[*species], amounts=[*species.values()], **arrays
            )

        return self.kept("exported", write)

    def direct_sum(self) -> Path:
        """The 1e7 lines as arrays for the peers, and SciPy's sum of them at a few points of three gases."""

        def write(folder):
            grid = lattice(*WATER["1e7"][1:])
            lines = el.connect().lines(self.water("1e7"), grid, broadening={"H2": 1})
            (only,), centre = lines.isotopologues, lines.wavenumber
            # Points that RADIS's even grid has too, so that no side is interpolated.
            distance = np.abs(((grid.wavenumber - grid.bounds[0]) / RADIS_STEP + 0.5) % 1 - 0.5)
            points = [
                run[distance[run].argmin()] for run in np.array_split(np.arange(100, grid.points - 100), 16)
            ]
            sums = []
            for kelvin, bar in CHECKED:
                sigma = centre * doppler_ratio(only.mass, kelvin) / np.sqrt(2)
                strength, width = (
                    lines.strength(kelvin),
                    bar * lines.width[0] * (296 / kelvin) ** lines.width_exponent[0],
                )
                sums.append(
                    [
                        strength @ voigt_profile(each - centre, sigma, width)
                        for each in grid.wavenumber[points]
                    ]
                )
            arrays = {
                key: getattr(lines, key)
                for key in ("wavenumber", "log_strength", "lower_energy", "einstein_a")
            }
            arrays |= {"width": lines.width[0], "exponent": lines.width_exponent[0], "mass": only.mass}
            arrays |= {"temperature": only.temperature, "q": only.partition_function, "grid": grid.wavenumber}
            np.savez(folder / "lines.npz", points=points, gases=CHECKED, sums=sums, step=RADIS_STEP, **arrays)
            (folder / "few.par").write_bytes(as_bytes(par_records(9, 4350, 4360, molecule=1)))

        return self.kept("direct-sum", write)
