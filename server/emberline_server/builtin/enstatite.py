"""The refractive index of glassy MgSiO3, as a smooth fit to the measurements of Dorschner et al. (1995).

tools/fit_builtin.py prints the coefficients. docs/builtin-data.md gives the errors.
"""

import numpy as np
from scipy.interpolate import BSpline

from emberline_core.grid import Floats

VERSION = "1"  # raise it whenever a change here changes the table
CITATIONS = ["Dorschner, J., Begemann, B., Henning, T., Jaeger, C., & Mutschke, H. 1995, A&A 300, 503"]
DENSITY = 2.71  # g/cm3

# n and ln k are cubic splines in ln(wavelength), with these knots in um.
KNOTS = (
    0.32, 0.4, 0.6, 1.5, 3, 4, 4.5, 5, 5.5, 7, 7.3, 7.5, 7.7, 8, 8.4, 8.8, 9.2, 9.6, 10, 11, 11.6, 12,
    12.5, 14, 15.5, 16.2, 17, 18.5, 20, 24, 30, 60, 200,
)  # fmt: skip
SERIES = (
    (
        1.596, 1.594, 1.584, 1.568, 1.547, 1.521, 1.513, 1.499, 1.486, 1.445, 1.397, 1.314, 1.274, 1.206,
        1.121, 0.943, 0.913, 0.978, 1.276, 1.815, 2.144, 2.165, 1.957, 1.688, 1.65, 1.425, 1.234, 1.248,
        1.503, 1.95, 2.099, 2.553, 2.526, 2.636, 2.566,
    ),
    (
        -8.922, -10.357, -11.07, -10.382, -10.028, -9.665, -9.484, -8.602, -6.167, -5.665, -5.816, -5.093,
        -4.994, -3.784, -2.303, -1.172, -0.629, -0.152, 0.101, 0.095, -0.194, -0.925, -1.91, -1.757,
        -1.575, -1.547, -0.728, -0.281, 0.063, -0.043, -0.087, -0.424, -1.318, -1.831, -2.324,
    ),
)  # fmt: skip


def terms(wavelength: Floats) -> Floats:
    """(wavelength, term)"""
    return BSpline.design_matrix(np.log(wavelength), np.pad(np.log(KNOTS), 3, "edge"), 3, True).toarray()


def table() -> tuple[Floats, Floats, Floats]:
    """Wavelengths in um, n and k."""
    wavelength = np.geomspace(KNOTS[0], KNOTS[-1], 3000)
    n, log_k = np.array(SERIES) @ terms(wavelength).T
    return wavelength, n, np.exp(log_k)
