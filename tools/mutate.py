"""Break the physics on purpose, one way at a time in a copy of the project, and see that the tests notice.

    python tools/mutate.py [WORD...]

Only the default tests run, and without the real data, since a fresh clone has no more than that.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
OPACITY, CLIENT = "shared/emberline_core/opacity", "client/emberline"
LINES = "tests/shared/test_line_opacities.py"
ATMOSPHERE, TRANSFER = "tests/client/atmosphere/test_atmosphere.py", "tests/client/transfer/test_emission.py"
QUADRATURE = "tests/client/transfer/test_quadrature.py"
RESPONSE, NOISE = (f"tests/client/observation/test_{name}.py" for name in ("response", "noise"))
CHEMISTRY, CONDENSATE = (f"tests/client/atmosphere/test_{name}.py" for name in ("chemistry", "condensate"))
NUISANCE, PASSBANDS = (f"tests/client/fit/test_{name}.py" for name in ("nuisance", "passbands"))
STAGED, EVIDENCE = (f"tests/client/inference/test_{name}.py" for name in ("staged", "evidence"))
SKY, TRAIL = "tests/client/fit/test_sky_and_star.py", "tests/client/observation/test_trail.py"

# (file, the tests that must fail) -> fault -> (the right text, the wrong one)
FAULTS = {
    (f"{OPACITY}/line_shapes.py", LINES): {
        "no stimulated emission": ("boltzmann * complement(energy, jnp.exp(-energy))", "boltzmann"),
        "no natural width": ("self.natural_width + pressure", "pressure"),
        "the shift's sign": ("shift=pressure * self.shift", "shift=-pressure * self.shift"),
        "a Doppler width short of root two": ("math.sqrt(2 * BOLTZMANN", "math.sqrt(BOLTZMANN"),
        "widths that grow with heat": ("REFERENCE_TEMPERATURE / temperature", "temperature / 296"),
    },
    (f"{OPACITY}/lpf.py", LINES): {
        "a cut-off one point late": ("points < place.stop[line]", "points <= place.stop[line]")
    },
    (f"{OPACITY}/modit_block.py", LINES): {"no boxes under MODIT": ("total + (last - before)", "total")},
    (f"{OPACITY}/table.py", "tests/server/compute/test_tables.py"): {
        "a table one row off": ("- (intervals + 3)", "- (intervals + 2)")
    },
    ("shared/emberline_core/cia.py", "tests/server/sources/test_cia_files.py"): {
        "CIA's weights swapped": ("(1 - fraction, fraction)", "(fraction, 1 - fraction)")
    },
    ("server/emberline_server/formats/exomol_tables.py", "tests/server/sources/test_exomol_files.py"): {
        "the lower state's degeneracy": ("degeneracy[upper]", "degeneracy[lower]")
    },
    (f"{CLIENT}/atmosphere/atmosphere.py", ATMOSPHERE): {
        "CIA without the mean weight": ("first * atmosphere.weight", "first"),
        "gravity as 1 / radius": ("radius, 0) ** 2", "radius, 0)"),
        "C/O by mass": ("(each.mmr) / each.opacity.mass", "(each.mmr)"),
    },
    (f"{CLIENT}/transfer/radiation.py", TRANSFER): {
        "a Planck flux without pi": ("2 * math.pi * PLANCK", "2 * PLANCK"),
        "Wien's slope for Planck's": ("flux * (1 + flux * per_flux)", "flux"),
    },
    (f"{CLIENT}/transfer/emission.py", TRANSFER): {
        "two-stream upside down": ("(absorbed, source), reverse=True", "(absorbed, source)"),
        "nothing from below": ("axis=0) + through * source[-1]", "axis=0)"),
        "a gradient that hides no deeper layer": ("(rise * base + deeper)", "(rise * base)"),
    },
    (f"{CLIENT}/atmosphere/levels.py", QUADRATURE): {
        "levels blind to a kink": ("return own * jnp.exp(change *", "return own * jnp.exp(0 * change *")
    },
    (f"{CLIENT}/transfer/nodes.py", QUADRATURE): {
        "nodes that miss the cloud": ("(depth + top - middle)", "(depth - middle)")
    },
    (f"{CLIENT}/transfer/transit.py", QUADRATURE): {"rays under constant gravity": ("radii**3", "radii")},
    (f"{CLIENT}/observation/rotation.py", RESPONSE): {
        "the sign of u2": ("root * (1 - 2 * q2)", "root * (2 * q2 - 1)")
    },
    (f"{CLIENT}/observation/instrument.py", RESPONSE): {
        "a half-width for the full one": ("math.sqrt(8 * math.log(2))", "math.sqrt(2 * math.log(2))"),
    },
    (f"{CLIENT}/observation/response.py", RESPONSE): {
        "the sign of rv": ("self._offset + shift", "self._offset - shift")
    },
    (f"{CLIENT}/fit/channel.py", "tests/client/fit/test_passbands.py"): {
        "filters that count energy": ("** -self._scale.power", "** 0")
    },
    (f"{CLIENT}/observation/noise.py", NOISE): {"no determinant": ("chi2 + log_determinant", "chi2")},
    ("client/emberline/spectra/orders.py", "tests/client/spectra/test_orders.py"): {
        "the barycentric sign": ("(1 + section.barycentric", "(1 - section.barycentric")
    },
    (f"{CLIENT}/transfer/escape.py", f"{QUADRATURE}::test_the_escape_function_and_its_slope"): {
        "an escape's slope without its decay": ("polynomial(_PRODUCT, x) - 1)", "polynomial(_PRODUCT, x))")
    },
    (
        f"{CLIENT}/transfer/quadrature.py",
        f"{QUADRATURE}::test_the_default_flux_in_float32[power law-clear-100000000.0]",
    ): {"a quadrature with a dark bottom": (" + through * source[-1]", "")},
    (f"{CLIENT}/transfer/diffuse.py", "tests/client/transfer/test_diffuse.py::test_the_default_in_float32"): {
        "backward scattering for forward": ("(asymmetry**order - peak)", "((-asymmetry) ** order - peak)")
    },
    (
        f"{CLIENT}/transfer/scattering.py",
        "tests/client/transfer/test_scattering.py::test_matches_its_slow_twin",
    ): {"a forward peak that stays in the asymmetry": ("(asymmetry - peak)", "asymmetry")},
    (
        f"{CLIENT}/transfer/transit.py",
        "tests/client/transfer/test_transit.py::test_a_puffy_planet_against_direct_integration",
    ): {"heights under constant gravity": ("potential / (1 - potential)", "potential")},
    (
        f"{CLIENT}/atmosphere/chemistry/equilibrium.py",
        f"{CHEMISTRY}::test_hydrogen_dissociates_and_carbon_reacts_as_in_the_janaf_tables",
    ): {"chemistry with the pressure's sign": ("constants - system.is_gas", "constants + system.is_gas")},
    (
        f"{CLIENT}/atmosphere/chemistry/quenching.py",
        f"{CHEMISTRY}::test_mixing_quenches_methane_where_its_time_equals_the_reactions",
    ): {
        "quenching by the slower path": (
            "-jnp.logaddexp(-usual, 2 * ln_p - np.log(40) - 25000 / temperature)",
            "jnp.logaddexp(usual, np.log(40) - 2 * ln_p + 25000 / temperature)",
        )
    },
    (f"{CLIENT}/atmosphere/condensate.py", f"{CONDENSATE}::test_the_spheres_fall_as_fast_as_the_gas_mixes"): {
        "spheres that do not slip": ("2 * size + slip", "2 * size")
    },
    (f"{CLIENT}/atmosphere/condensate.py", f"{CONDENSATE}::test_its_depth_is_its_mass_times_its_opacity"): {
        "a cloud's mass without its settling": ("self.base / (self.settling + 1.0)", "self.base")
    },
    (
        "shared/emberline_core/mie.py",
        "tests/server/compute/test_mie.py::test_each_format_gives_the_limits_and_the_sum_of_single_spheres",
    ): {"Mie's sizes by area for those by volume": ("+ 3 * variance", "+ 2 * variance")},
    (
        f"{CLIENT}/observation/response.py",
        f"{PASSBANDS}::test_every_kind_against_a_plain_integral_on_one_shared_grid",
    ): {"a bin's Gaussian short of root two": ("math.sqrt(0.5) / jnp.maximum", "1 / jnp.maximum")},
    (f"{CLIENT}/fit/scale.py", f"{PASSBANDS}::test_a_filter_and_a_top_hat_count_photons_in_any_unit"): {
        "a unit converted at rest": ("(-self.power * rv /", "(0 * rv /")
    },
    (f"{CLIENT}/fit/sky.py", f"{SKY}::test_the_air_cancels_in_a_depth_and_only_masks_it"): {
        "air in a depth": ("if self._cancels:", "if False:")
    },
    (f"{CLIENT}/observation/independent.py", f"{NUISANCE}::test_noise_that_is_not_gaussian[split-False]"): {
        "upper and lower errors swapped": ("residual < 0, above, below", "residual < 0, below, above")
    },
    (
        f"{CLIENT}/observation/matern.py",
        f"{NOISE}::test_matern_is_dense_from_far_below_a_pixel_to_far_beyond_the_order",
    ): {"Matern's length without root three": ("x = math.sqrt(3) * self._gap", "x = self._gap")},
    (
        f"{CLIENT}/observation/orbit.py",
        f"{TRAIL}::test_the_light_curve_is_the_integral_over_the_planets_disc",
    ): {"a light curve that does not dim the star": (" / (1 - hidden)", "")},
    (f"{CLIENT}/observation/trail.py", f"{TRAIL}::test_the_likelihoods_are_those_of_a_loop_over_frames"): {
        "a trail that keeps what the filter took": (" - jnp.sum(lost**2, axis=0)", "")
    },
    (f"{CLIENT}/observation/nights.py", "tests/client/spectra/test_frames.py::test_each_form_of_a_cube"): {
        "the sign of a frame's berv": ('("barycentric", -1)', '("barycentric", 1)')
    },
    (f"{CLIENT}/inference/anchor.py", f"{STAGED}::test_an_anchors_unseen_errors_are_those_of_refitting"): {
        "an anchor judged on its own draws": ("rest / np.diag(rest)[:, None]", "rest")
    },
    (
        f"{CLIENT}/inference/weights.py",
        f"{STAGED}::test_resampling_follows_the_weights_and_keeps_the_order",
    ): {"weights upside down": ("softmax(log_weights, axis=1)", "softmax(-log_weights, axis=1)")},
    (
        f"{CLIENT}/inference/evidence.py",
        f"{EVIDENCE}::test_the_evidence_of_a_gaussian_counts_its_frame_and_its_weights",
    ): {"an evidence without the weights": ("times(_log_mean(drawn.log_weights))", "times(Estimate(0, 0))")},
    (
        f"{CLIENT}/inference/frame.py",
        f"{EVIDENCE}::test_the_evidence_of_a_gaussian_counts_its_frame_and_its_weights",
    ): {"an evidence without the frame's volume": (" - np.linalg.slogdet(self.scale)[1]", "")},
}


def is_wanted(fault: str) -> bool:
    return not sys.argv[1:] or any(word in fault for word in sys.argv[1:])


def main() -> int:
    survivors = 0
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for part in ("client", "server", "shared", "tests"):
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        packages = os.pathsep.join(str(copy / part) for part in ("client", "server", "shared"))
        environment = {**os.environ, "PYTHONPATH": packages, "EMBERLINE_TEST_DATA": name}

        def run(*tests: str) -> int:
            command = [sys.executable, "-m", "pytest", "--exitfirst", *tests]
            return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode

        chosen = {key: faults for key, faults in FAULTS.items() if any(map(is_wanted, faults))}
        if run(*{tests for _, tests in chosen}):
            sys.exit("The tests fail with nothing broken. Mend that first.")
        for (file, tests), faults in chosen.items():
            source = (ROOT / file).read_text()
            for fault, (right, wrong) in faults.items():
                if right not in source:
                    sys.exit(f"{file} no longer has {right!r}. Update the fault: {fault}.")
                if is_wanted(fault):
                    (copy / file).write_text(source.replace(right, wrong, 1))
                    status = run(tests)
                    survivors += status != 1  # any other status is a broken run, not a failed test
                    print("caught" if status == 1 else "MISSED", fault, flush=True)
            (copy / file).write_text(source)
    return survivors


if __name__ == "__main__":
    sys.exit(main())
