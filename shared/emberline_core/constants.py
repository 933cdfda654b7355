"""Physical constants (CODATA 2018, IAU 2015), in cgs unless the name says otherwise."""

SPEED_OF_LIGHT = 2.99792458e10
SPEED_OF_LIGHT_KM_S = 2.99792458e5
PLANCK = 6.62607015e-27
BOLTZMANN = 1.380649e-16
ATOMIC_MASS = 1.66053906660e-24
ELECTRON_RADIUS = 2.8179403262e-13
C2 = PLANCK * SPEED_OF_LIGHT / BOLTZMANN  # the second radiation constant, cm K

BAR = 1e6
ATMOSPHERE_BAR = 1.01325
PARSEC = 3.0856775814913673e18
JUPITER_RADIUS = 7.1492e9
JUPITER_GM = 1.2668653e23
SOLAR_RADIUS = 6.957e10

REFERENCE_TEMPERATURE = 296.0  # K, at which line strengths and widths are quoted

# Cross-sections are summed and stored in this unit, cm2, which puts them mid-range for float32.
CROSS_SECTION_UNIT = 1e-22
