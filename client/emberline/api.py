"""The public API: whole fits, then their parts in the order that a fit uses them."""

from emberline.atmosphere.atmosphere import Absorber, Atmosphere, Collisions, surface_gravity
from emberline.atmosphere.clouds import Cloud, GreyDeck, Haze
from emberline.atmosphere.condensate import Condensate
from emberline.atmosphere.continua import HMinus, Rayleigh
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.levels import Levels
from emberline.atmosphere.line_pairs import line_pairs
from emberline.atmosphere.mixture import Mixture
from emberline.atmosphere.spline import Spline
from emberline.atmosphere.temperature.gp import GpProfile
from emberline.atmosphere.temperature.guillot import Guillot
from emberline.atmosphere.temperature.power_law import PowerLaw
from emberline.fit.public import Fit
from emberline.inference.posterior import Posterior
from emberline.inference.sampler import laplace, sample
from emberline.observation.bands import Bands
from emberline.observation.flux_scale import AbsoluteFlux, NormalisedFlux
from emberline.observation.instrument import Instrument
from emberline.observation.noise import GpNoise, JitterNoise
from emberline.observation.rotation import Rotation
from emberline.results.compare import Comparison, compare
from emberline.results.result import Result, load_result
from emberline.results.retrieve import retrieve
from emberline.service.connection import Service, connect
from emberline.spectra import Order, read_spectrum
from emberline.transfer.emission import NStream, TwoStream
from emberline.transfer.patchy import Patchy
from emberline.transfer.quadrature import Quadrature
from emberline.transfer.scattering import Scattering
from emberline.transfer.transit import Transit
from emberline_core.cia import Cia
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid, to_wavenumber
from emberline_core.lines import Lines
from emberline_core.mie import Mie
from emberline_core.opacity.alkali import AlkaliDoublet
from emberline_core.opacity.base import Opacity
from emberline_core.opacity.lpf import Lpf
from emberline_core.opacity.modit import Modit
from emberline_core.opacity.table import Table
from emberline_core.opacity.voigt import hjerting

__all__ = [  # noqa: RUF022
    # whole fits
    "retrieve",
    "load_result",
    "Result",
    "compare",
    "Comparison",
    "Fit",
    # data
    "read_spectrum",
    "Order",
    "Grid",
    "to_wavenumber",
    # opacities
    "connect",
    "Service",
    "Lines",
    "Opacity",
    "Table",
    "Modit",
    "Lpf",
    "AlkaliDoublet",
    "Cia",
    "Mie",
    "hjerting",
    "line_pairs",
    # atmosphere
    "Layers",
    "Levels",
    "PowerLaw",
    "Guillot",
    "Spline",
    "GpProfile",
    "surface_gravity",
    "Absorber",
    "Collisions",
    "Rayleigh",
    "HMinus",
    "GreyDeck",
    "Haze",
    "Cloud",
    "Condensate",
    "Mixture",
    "Atmosphere",
    # transfer
    "Quadrature",
    "NStream",
    "TwoStream",
    "Scattering",
    "Transit",
    "Patchy",
    # observation
    "Rotation",
    "Instrument",
    "Bands",
    "AbsoluteFlux",
    "NormalisedFlux",
    "JitterNoise",
    "GpNoise",
    # inference
    "sample",
    "laplace",
    "Posterior",
    # trouble
    "EmberlineError",
    "EmberlineWarning",
]
