"""A simulated night with no planet: a star's lines, a sky that changes, a blaze and photon noise."""

import numpy as np

from emberline.spectra.frames import Frames, Stack
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.grid import Floats


def simulated_night(wavelengths: Floats, phase: Floats, signal_to_noise: float, seed: int) -> Frames:
    """`wavelengths` are (order, pixel), in um. The lines lie at random, and are those of no real gas."""
    random, time = np.random.default_rng(seed), np.linspace(-1, 1, len(phase))[:, None]
    airmass, damp = 1.1 + 0.5 * (time - 0.2) ** 2, 1 + 0.15 * np.sin(3 * time)
    seeing, barycentric = random.uniform(0.7, 1.1, time.shape), 12 - 0.3 * time
    orders = []
    for number, wavelength in enumerate(np.sort(wavelengths)[:, ::-1], 1):
        speed, x = np.log(wavelength) * SPEED_OF_LIGHT_KM_S, np.linspace(-1, 1, len(wavelength))

        def lines(apart: float, depth: float, width: float, at: Floats = speed) -> Floats:
            places = random.uniform(at.min(), at.max(), int(np.ptp(at) / apart) + 1)
            return np.exp(-0.5 * ((at[..., None] - places) / width) ** 2) @ random.exponential(
                depth, len(places)
            )

        depth = airmass * (lines(120, 0.2, 3) + damp * lines(150, 0.3, 4)) + lines(
            400, 0.1, 8, speed + barycentric
        )
        light = seeing * (1 - 0.3 * x**2) * (1 + 0.01 * random.normal(size=time.shape) * x) * np.exp(-depth)
        flux = random.normal(light, np.sqrt(light + 0.02) / signal_to_noise)
        orders.append(Stack(str(number), wavelength, 1e4 / wavelength, flux, None))
    series = {"number": np.arange(1.0, len(phase) + 1), "phase": phase, "star_velocity": -barycentric[:, 0]}
    return Frames(orders, "um", "vacuum", series, {}, is_simulated=True)
