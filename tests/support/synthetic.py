"""Writers of small, made-up line lists and CIA tables in the providers' formats."""

import bz2
import gzip
import io
import zipfile
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from emberline_core.constants import C2, SPEED_OF_LIGHT


def packed(data, how):
    """`data` as "plain", "bz2", "multi" (three bz2 streams, cut in mid-line), "gz" or "zip"."""
    if how == "zip":
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("member", data)
        return buffer.getvalue()
    if how == "multi":
        cuts = [0, len(data) // 3 + 1, 2 * len(data) // 3 + 2, len(data)]
        return b"".join(bz2.compress(data[start:stop]) for start, stop in pairwise(cuts))
    return {"plain": bytes, "bz2": bz2.compress, "gz": gzip.compress}[how](data)


LABELS = f"{2:15d}{0:15d}{'':15}     R 10      "  # a diatomic's quanta: v = 2 to 0, R(10)
SUFFIX = {"plain": "", "bz2": ".bz2", "multi": ".bz2", "gz": ".gz", "zip": ".zip"}


def as_bytes(rows):
    return "".join(f"{row}\n" for row in rows).encode()


def par_record(
    wavenumber,
    strength=1e-21,
    lower_energy=500.0,
    *,
    molecule=5,
    code="1",
    a=1.0,
    air=0.07,
    own=0.09,
    n=0.7,
    shift=0.0,
):
    """One 160-character record. A strength given as text goes in as it is."""

    def short(value, width, digits):
        text = f"{value:.{digits}f}"
        return (text.replace("0.", ".", 1) if len(text) > width else text).rjust(width)

    strength = strength if isinstance(strength, str) else f"{strength:10.3E}"
    record = (
        f"{molecule:2d}{code}{wavenumber:12.6f}{strength:>10}{a:10.3E}{short(air, 5, 4)}{short(own, 5, 3)}"
        f"{lower_energy:10.4f}{short(n, 4, 2)}{short(shift, 8, 6)}{LABELS}{'0' * 18} {1:7.1f}{1:7.1f}"
    )
    assert len(record) == 160
    return record


def par_records(count, low=4300, high=4400, *, molecule=5, codes="1", seed=0):
    """Random lines, ascending, whose strengths at 1500 K span ten decades."""
    random = np.random.default_rng(seed)
    wavenumber, energy = np.sort(random.uniform(low, high, count)), random.uniform(0, 12_000, count)
    strength = 10 ** random.uniform(-30, -20, count) * np.exp(-C2 * energy * (1 / 296 - 1 / 1500))
    widths, chosen = random.uniform(0.03, 0.09, count), random.choice(list(codes), count)
    return [
        par_record(*line, molecule=molecule, code=code, air=air, shift=-0.005)
        for *line, code, air in zip(wavenumber, strength, energy, chosen, widths, strict=True)
    ]


def cia_rows(pair, blocks):
    """The rows of a .cia file. Each block is (temperature, wavenumbers, coefficients)."""
    rows = []
    for temperature, wavenumber, coefficient in blocks:
        rows.append(
            f"{pair:>20}{wavenumber[0]:10.3f}{wavenumber[-1]:10.3f}{len(wavenumber):7d}{temperature:7.1f}"
            f"{max(coefficient):10.3E} -.999{'made up':>27}  0"
        )
        rows += [f"{nu:10.4f} {k:10.3E}" for nu, k in zip(wavenumber, coefficient, strict=True)]
    return rows


def cia_file(pair="H2-H2", scale=1e-44):
    """A smooth table over 4000-4700 cm-1 and 200-3000 K."""
    wavenumber = np.arange(4000.0, 4701, 50)
    shape = scale * np.exp(-(((wavenumber - 4200) / 600) ** 2))
    return as_bytes(cia_rows(pair, [(t, wavenumber, shape * t / 1000) for t in (200, 1000, 2000, 3000)]))


def exomol_master(*paths):
    comments = ["Molecule chemical formula", "Iso-slug", "Isotopologue dataset name", "Version number"]
    return as_bytes(
        f"{word:30}# {comment}"
        for path in paths
        for word, comment in zip(path.split("/"), comments, strict=False)
    )


@dataclass
class ExomolList:
    """A dataset in which each line has two states of its own. Arrays are by line."""

    wavenumber: np.ndarray
    lower_energy: np.ndarray
    einstein_a: np.ndarray
    j_lower: np.ndarray
    j_upper: np.ndarray
    path: str = "CO/12C-16O/Toy"
    edges: tuple = ()  # of the split files; none for a single file
    hottest: int = 5000
    broad: dict = field(default_factory=dict)  # perturber -> rows
    definition: dict = field(default_factory=dict)  # comment -> value, over the usual ones

    @classmethod
    def of(cls, *lines, **options):
        """From (wavenumber, lower energy, A, J lower, J upper) tuples."""
        return cls(*np.array(lines, float).T, **options)

    @classmethod
    def random(cls, count=300, low=4300, high=4400, seed=0, **options):
        random = np.random.default_rng(seed)
        j_lower = random.integers(1, 30, count).astype(float)
        options.setdefault(
            "broad",
            {
                gas: [f"a0 {w - j / 2000:.4f} 0.600 {j}" for j in range(31)]
                for gas, w in (("H2", 0.08), ("He", 0.04))
            },
        )
        return cls(
            random.uniform(low, high, count).round(6),
            random.uniform(0, 12_000, count).round(6),
            np.array([float(f"{a:.4e}") for a in 10 ** random.uniform(-7, 1, count)]),
            j_lower,
            j_lower + random.integers(-1, 2, count),
            **options,
        )

    @property
    def stem(self):
        return "__".join(self.path.split("/")[1:])

    @staticmethod
    def partition_function(temperature):
        return 0.36 * temperature + 1e-5 * temperature**2

    def strength(self, temperature):
        """By the textbook formula, in the order given."""
        emission = (
            (2 * self.j_upper + 1) * self.einstein_a / (8 * np.pi * SPEED_OF_LIGHT * self.wavenumber**2)
        )
        boltzmann = np.exp(-C2 * self.lower_energy / temperature) / self.partition_function(temperature)
        return emission * boltzmann * (1 - np.exp(-C2 * self.wavenumber / temperature))

    def states_rows(self):
        energy = np.stack([self.lower_energy, self.lower_energy + self.wavenumber], 1).ravel()
        j = np.stack([self.j_lower, self.j_upper], 1).ravel()
        return [f"{n + 1:12d} {energy[n]:12.6f} {int(2 * j[n] + 1):6d} {j[n]:7g}   e" for n in range(len(j))]

    def trans_rows(self, low=-np.inf, high=np.inf, fourth_column=False):
        return [
            f"{2 * n + 2:12d} {2 * n + 1:12d} {self.einstein_a[n]:10.4E}" + f" {nu:15.6f}" * fourth_column
            for n, nu in enumerate(self.wavenumber)
            if low <= nu < high
        ]

    def files(self):
        """Each file's content by its path under ExoMol's /db."""
        molecule, slug, _ = self.path.split("/")
        stem = f"{self.path}/{self.stem}"
        definition = {
            "ID": "EXOMOL.def",
            "Iso-slug": slug,
            "Version number with format YYYYMMDD": 20240101,
            "Maximum temperature of linelist": self.hottest,
            "No. of transition files": max(len(self.edges) - 1, 1),
            "Maximum wavenumber (in cm-1)": self.edges[-1] if self.edges else 20_000,
            "Default value of Lorentzian half-width for all lines (in cm-1/bar)": 0.05,
            "Default value of temperature exponent for all lines": 0.4,
            **self.definition,
        }
        temperatures = range(10, self.hottest + 1, 10)
        files = {
            f"{stem}.def": as_bytes(f"{value!s:80}# {comment}" for comment, value in definition.items()),
            f"{stem}.pf": as_bytes(f"{t:8.1f} {self.partition_function(t):15.6f}" for t in temperatures),
            f"{stem}.states.bz2": bz2.compress(as_bytes(self.states_rows())),
        }
        parts = {f"__{low:05d}-{high:05d}": (low, high) for low, high in pairwise(self.edges)} or {"": ()}
        for label, bounds in parts.items():
            files[f"{stem}{label}.trans.bz2"] = bz2.compress(as_bytes(self.trans_rows(*bounds)))
        return files | {
            f"{molecule}/{slug}/{slug}__{gas}.broad": as_bytes(rows) for gas, rows in self.broad.items()
        }

    def write(self, root):
        """Write the files under `root`, and return the dataset's folder."""
        (root / self.path).mkdir(parents=True, exist_ok=True)
        for name, data in self.files().items():
            (root / name).write_bytes(data)
        return root / self.path


def _digits(values, width):
    """Non-negative integers as right-aligned ASCII, (row, character)."""
    powers = 10 ** np.arange(width - 1, -1, -1)
    text = (values[:, None] // powers % 10 + ord("0")).astype(np.uint8)
    return np.where((values[:, None] < powers) & (powers > 1), np.uint8(ord(" ")), text)


def write_large_exomol(root, count, *, how="plain", seed=0):
    """A one-file dataset of any size, written in bounded memory. Its lines lie unsorted in 4200-4500 cm-1."""
    random, levels = np.random.default_rng(seed), 50_000
    lower = np.sort(random.uniform(0, 12_000, levels)).round(6)
    j = random.integers(1, 30, levels).astype(float)
    # Only the states of this list are used. A line joins a lower state to the upper state of a neighbour.
    dataset = ExomolList.random(1, path="H2O/1H2-16O/Large")
    dataset.wavenumber, dataset.lower_energy = random.uniform(4270, 4430, levels).round(6), lower
    dataset.j_lower, dataset.j_upper, dataset.einstein_a = j, j, np.ones(levels)
    folder = dataset.write(root)
    (folder / f"{dataset.stem}.trans.bz2").unlink()
    with (folder / f"{dataset.stem}.trans{SUFFIX[how]}").open("wb") as file:
        for start in range(0, count, 500_000):
            size = min(500_000, count - start)
            below = random.integers(0, levels, size)
            above = np.clip(below + random.integers(-200, 200, size), 0, levels - 1)
            rows = np.tile(np.frombuffer(b" " * 26 + b"0.0000E-00\n", np.uint8), (size, 1))
            rows[:, :12], rows[:, 13:25] = _digits(2 * above + 2, 12), _digits(2 * below + 1, 12)
            rows[:, [26, 28, 29, 30, 31]] = _digits(random.integers(10_000, 100_000, size), 5)
            rows[:, 35] = random.integers(1, 10, size) + ord("0")
            file.write(packed(rows.tobytes(), how))
    return folder


def hot_water(count, low, high, *, seed=0, **options):
    """A simulated `ExomolList` like hot water's: most lines weak and hot, and widths that fall with J."""
    random = np.random.default_rng(seed)
    energy, j = 25_000 * random.random(count) ** 0.3, random.integers(0, 50, count).astype(float)
    einstein_a = 10 ** (random.normal(-3, 1.5, count) - energy / 12_000)
    broad = {
        gas: [
            f"a0 {width * max(1 - n / 45, 0.25):.4f} {max(power - n / 80, 0.05):.3f} {n}" for n in range(51)
        ]
        for gas, width, power in (("H2", 0.09, 0.6), ("He", 0.025, 0.45))
    }
    wavenumber = random.uniform(low, high, count).round(6)
    return ExomolList(
        wavenumber, energy.round(6), einstein_a, j, j, "H2O/1H2-16O/Hot", broad=broad, **options
    )
