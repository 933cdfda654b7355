"""ExoJAX's side, as its tutorials build a fit. JAX_ENABLE_X64 sets its precision. It downloads nothing."""

import json
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from exojax.database.cia.api import CdbCIA
from exojax.opacity import OpaCIA, OpaDiffgrid, OpaPremodit
from exojax.postproc.response import ipgauss_sampling
from exojax.postproc.specop import SopInstProfile, SopRotation
from exojax.rt import ArtEmisPure
from exojax.utils.instfunc import resolution_to_gaussian_std
from numpyro.infer.util import potential_energy, unconstrain_fn
from scipy.interpolate import CubicSpline
from side import serve

H2, HE = 0.74 * 2.33 / 2.01588, 0.25 * 2.33 / 4.002602


def _load(folder):
    return SimpleNamespace(
        **json.loads(Path(folder, "exojax.json").read_text()), **np.load(Path(folder, "exojax.npz"))
    )


def _teacher(fit, name, pressure):
    """Emberline's cross-sections. A DiffGrid costs the same whatever taught it, and PreMODIT is slow."""
    along = partial(CubicSpline, np.log(fit.pressure))
    value, slope = along(getattr(fit, name), axis=1)(np.log(pressure))
    true = np.exp(along(np.log(fit.temperature))(np.log(pressure)))
    return SimpleNamespace(
        nu_grid=fit.grid,
        xsmatrix=lambda kelvin, _: jnp.exp(value + jnp.clip(slope * jnp.log(kelvin / true)[:, None], -9, 9)),
    )


def _diffgrid(fit, name, pressure):
    nodes = np.geomspace(60, 4600, 12)
    return OpaDiffgrid(_teacher(fit, name, pressure), nodes, pressure, min_cross_section=1e-30)


def _observer(fit, art, pressure, opacity, fastest):
    """From parameters, the temperatures of layers and sources, gravity and mixing ratios to pixels."""
    molecules = {name: opacity(fit, name, pressure) for name in fit.absorbers}
    pairs = [OpaCIA(CdbCIA(path, fit.grid), fit.grid) for path in fit.cia]
    rotation, instrument = SopRotation(fit.grid, vsini_max=fastest), SopInstProfile(fit.grid, vrmax=10.0)

    def observe(p, temperature, source, gravity, mmr):
        depth = 0
        for name, opa in molecules.items():
            profile, mass = art.constant_mmr_profile(mmr[name]), float(getattr(fit, f"mass_{name}"))
            depth += art.opacity_profile_xs(opa.xsmatrix(temperature, None), profile, mass, gravity)
        for opa, other in zip(pairs, (H2, HE), strict=True):
            depth += art.opacity_profile_cia(
                opa.logacia_matrix(temperature), temperature, H2, other, 2.33, gravity
            )
        limb = 2 * jnp.sqrt(p["q1"]) * p["q2"], jnp.sqrt(p["q1"]) * (1 - 2 * p["q2"])
        flux = rotation.rigid_rotation(art.run(depth, source), p["vsini"], *limb)
        width = resolution_to_gaussian_std(1e5)
        return ipgauss_sampling(fit.pixels, fit.grid, flux, width, p["rv"], instrument.vrarray)

    return observe


def _gradient(spectrum, priors, point):
    def model():
        p = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        p["jitter"] = numpyro.sample("jitter", dist.Exponential(10.0))
        numpyro.sample("data", dist.Normal(spectrum(p), jnp.hypot(0.025, p["jitter"])), obs=1.0)

    free = jax.jit(partial(unconstrain_fn, model, (), {}))(point)
    traced = jax.make_jaxpr(jax.value_and_grad(partial(potential_energy, model, (), {})))(free)
    # Its tables go in as arguments, as Emberline's do, and are not copied into the code.
    compiled = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr))
    call = partial(compiled, jax.device_put(traced.consts), *jax.tree.leaves(free))

    def checked():
        assert np.isfinite(jax.device_get(call())).all()

    return checked


def case1(folder):
    fit = _load(folder)
    art = ArtEmisPure(fit.pressure[0], fit.pressure[-1], len(fit.pressure), fit.grid, "fbased2st", 2)
    art.dParr = fit.pressure * (1 - fit.pressure[0] / fit.pressure[1])  # the paper's layers
    observe = _observer(fit, art, fit.pressure, _diffgrid, 20.0)

    def spectrum(p):
        temperature, gravity = p["T0"] * fit.pressure ** p["alpha"], 2478.652 * p["mass"] / p["radius"] ** 2
        flux = observe(
            p, temperature, temperature, gravity, {name: p[f"mmr_{name}"] for name in fit.absorbers}
        )
        return flux * p["radius"] ** 2 * ((7.1492e9 / 3.0856776e19) ** 2 / (2.29**2 * 2.889e-16))

    ranges = {"radius": (0.5, 1.5), "rv": (26, 30), "vsini": (10, 20), "q1": (0, 1), "q2": (0, 1)}
    ranges |= {"T0": (1000, 1700), "alpha": (0.05, 0.15), "mmr_CO": (0, 0.01), "mmr_H2O": (0, 0.005)}
    priors = {name: dist.Uniform(*ends) for name, ends in ranges.items()} | {"mass": dist.Normal(33.5, 0.3)}
    return _gradient(spectrum, priors, fit.point), lambda: spectrum(fit.point)


def _band_spectrum(fit, solver, layers, opacity):
    edges = np.geomspace(fit.pressure[0], fit.pressure[-1], layers + 1)
    pressure, knots = np.sqrt(edges[1:] * edges[:-1]), np.log(fit.knots)
    art = ArtEmisPure(pressure[0], pressure[-1], layers, fit.grid, solver, 8)
    observe = _observer(fit, art, pressure, opacity, 60.0)
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    places = pressure, edges if solver == "ibased_linsap" else pressure
    weights = [spline(np.log(each).clip(knots[0], knots[-1])) for each in places]

    def spectrum(p):
        at_knots = jnp.log(jnp.array([p[f"T_{n + 1}"] for n in range(len(knots))]))
        mmr = {name: 10 ** p[f"log10_mmr_{name}"] for name in fit.absorbers}
        flux = observe(p, *(jnp.exp(each @ at_knots) for each in weights), 10 ** p["logg"], mmr)
        return flux / flux.mean()

    return spectrum


def detector(folder, solver, layers):
    fit = _load(folder)
    priors = {name: dist.Uniform(*ends) for name, ends in fit.priors.items()}
    point = fit.point | {name: max(x, -9.0) for name, x in fit.point.items() if "mmr" in name}
    return _gradient(_band_spectrum(fit, solver, layers, _diffgrid), priors, point), list


def converging(folder, solver, layers):
    fit = _load(folder)
    return list, lambda: jax.jit(_band_spectrum(fit, solver, layers, _teacher))(fit.point)


def table(folder, pressures):
    """A call gives one temperature at every pressure. `diffmode` 0 is slower, and 2 errs more."""
    lines = SimpleNamespace(**np.load(Path(folder, "lines.npz")))
    temperature, q = jnp.asarray(lines.temperature), jnp.asarray(lines.q)
    database = SimpleNamespace(
        dbtype="exomol",
        molmass=float(lines.mass),
        T_gQT=temperature,
        gQT=q,
        qr_interp=lambda t, reference: jnp.interp(t, temperature, q) / jnp.interp(reference, temperature, q),
        nu_lines=lines.wavenumber,
        line_strength_ref_original=np.exp(lines.log_strength),
        elower=lines.lower_energy,
        A=lines.einstein_a,
        n_Texp=lines.exponent,
        alpha_ref=lines.width,
    )
    opacity = OpaPremodit(database, lines.grid, diffmode=1, auto_trange=(300.0, 3000.0), allow_32bit=True)
    gas = np.full(len(pressures), 1300.0), np.array(pressures)
    return (
        lambda: opacity.xsmatrix(*gas).block_until_ready(),
        lambda: [opacity.xsvector(*each)[lines.points] for each in lines.gases],
    )


serve(case1, detector, converging, table)
