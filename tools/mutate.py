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
    (f"{CLIENT}/transfer/quadrature.py", QUADRATURE): {
        "diffuse light of second order": (
            "(5 + r - first) * a0, (1 + r + first)",
            "(5 - first) * a0, (1 + first)",
        )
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
