"""The filter, the orbit and the likelihoods of a sequence, against plain loops."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import dblquad
from scipy.signal import lfilter

from emberline.observation.correlation import Correlation, Correlator, Plane, VelocityMap, in_frames
from emberline.observation.filtering import enough_components, filtered
from emberline.observation.orbit import Orbit, showing
from emberline.observation.trail import STEP, Trail, nodes_for, places
from emberline.spectra.sequence_section import SequenceSection
from emberline_core.constants import SPEED_OF_LIGHT_KM_S as C
from support.sequences import PHASES, night

SECTION = SequenceSection(period=2.2, exposure=600)
TRANSIT = SequenceSection(
    period=2.2, scaled_semi_major_axis=8, radius_ratio=0.12, impact_parameter=0.5, limb_darkening=(0.3, 0.2)
)
WIDTH, KP, VSYS = 2.5, 160.0, -4.0  # km/s
CENTRES = np.random.default_rng(0).uniform(*np.log([4340, 4366]) * C, 60)


def lines(wavenumber):
    """Unresolved ones, which are the hardest to interpolate."""
    return 1e-2 - 1.5e-3 * np.exp(-0.5 * ((np.log(wavenumber)[..., None] * C - CENTRES) / WIDTH) ** 2).sum(-1)


def plain_model(wavenumber, orbit, kp=KP):
    rows = []
    for phases, weights, star in zip(*orbit, strict=True):
        speeds = VSYS + star + kp * np.sin(2 * np.pi * phases)
        rows.append(sum(x * lines(wavenumber * np.exp(v / C)) for x, v in zip(weights, speeds, strict=True)))
    return np.array(rows)


class Case:
    """A night with a planet in it. One order lacks a frame, and the other a run of pixels."""

    def __init__(self, step, section=SECTION, phase=PHASES, is_transit=False):
        frames, self.step = night(phase), step
        self.orbit = Orbit.of(phase, frames.series["star_velocity"], section, 100, is_transit=is_transit)
        self.stacks = [
            replace(x, flux=x.flux * np.exp(plain_model(x.wavenumber, self.orbit))) for x in frames.orders
        ]
        self.stacks[0].flux[5], self.stacks[1].flux[:, 100:130] = np.nan, np.nan
        self.orders = [filtered(each, section) for each in self.stacks]
        self.kept = [x.wavenumber[own.pixels] for x, own in zip(self.stacks, self.orders, strict=True)]
        self.low, self.high, span = self.orbit.reach((50, 250), (-60, 60), (0, 0))
        self.nodes = [nodes_for(each.wavenumber, step, (self.low, self.high)) for each in self.stacks]
        self.places = list(map(places, self.kept, self.nodes))
        ends = np.cumsum([0, *map(len, self.nodes)])
        self.trail = Trail(self.orders, self.places, list(map(slice, ends, ends[1:])), step, span, np.float64)
        self.spectrum = lines(np.concatenate(self.nodes))

    def fast(self, spectrum, kp=KP, vsys=VSYS, offset=0.0, error_scale=1.1):
        own, trail = (spectrum, self.orbit.velocity(kp, vsys, offset), self.orbit.weight), self.trail
        return jax.numpy.array([trail.brogi_line(*own), trail.gibson(*own), trail.gibson(*own, error_scale)])

    def plain(self, error_scale=1.1):
        """The lines are evaluated at every pixel of every frame, and the filter is by least squares."""
        brogi_line = before = after = count = 0
        for order, wavenumber in zip(self.orders, self.kept, strict=True):
            rows = plain_model(wavenumber, self.orbit)
            model = np.array(
                [x * (order.whitening @ row) for x, row in zip(order.frame_weight, rows, strict=True)]
            )
            model -= order.in_time @ np.linalg.lstsq(order.in_time, model)[0]
            for f, g, n in zip(order.residual, model, order.freedom, strict=True):
                if n:
                    g = g - order.in_pixels @ np.linalg.lstsq(order.in_pixels, g)[0]
                    brogi_line += -n / 2 * np.log((f @ f - 2 * f @ g + g @ g) / (f @ f))
                    before, after, count = before + f @ f, after + (f - g) @ (f - g), count + n
        scaled = -after / 2 / error_scale**2 - count * np.log(error_scale) + before / 2
        return np.array([brogi_line, -count / 2 * np.log(after / before), scaled])


@pytest.fixture(scope="module")
def case():
    return Case(STEP * WIDTH)


@pytest.mark.parametrize("is_transit", [False, pytest.param(True, marks=pytest.mark.validation)])
def test_the_likelihoods_are_those_of_a_loop_over_frames(is_transit):
    """With the nodes so close that only the arithmetic is compared."""
    fine = Case(0.5, TRANSIT, PHASES - 0.42, True) if is_transit else Case(0.5)
    found, plain = np.array(jax.jit(fine.fast)(fine.spectrum)), fine.plain()
    assert plain[:2].min() > 20
    assert found == pytest.approx(plain, rel=1e-6)


def test_the_nodes_of_a_fit_resolve_the_narrowest_lines_and_the_gradients_are_right(case):
    fast = jax.jit(case.fast)
    point = [case.spectrum, KP + 1, VSYS, 1e-4, 1.1]
    assert np.array(fast(case.spectrum, KP, VSYS, 0.0, 1.1))[:2] == pytest.approx(case.plain()[:2], rel=1e-4)
    slopes = jax.jit(jax.grad(lambda *x: case.fast(*x) @ np.array([1, 2, 3]), range(5)))(*point)
    steps = [1e-7 * np.random.default_rng(1).normal(size=len(case.spectrum)), 1e-3, 1e-3, 1e-6, 1e-5]
    for index, step in enumerate(steps):
        ahead, behind = (fast(*point[:index], point[index] + x, *point[index + 1 :]) for x in (step, -step))
        expected = float((ahead - behind) @ np.array([1, 2, 3]) / 2)
        assert float(np.sum(slopes[index] * step)) == pytest.approx(expected, rel=1e-5)
    assert np.isnan(fast(case.spectrum, 400.0, VSYS, 0.0, 1.1)).all()


def velocity_map(case, order=slice(None)):
    shifts = range(int(case.low / case.step) - 6, int(case.high / case.step) + 7)
    rows = zip(case.orders, case.places, case.nodes, strict=True)
    values = sum(Correlator(own, at)(lines(nodes), shifts) for own, at, nodes in rows)
    plane = Plane.of((100, 220), (-30, 30), [(50, 250), (-60, 60)], (3, 2))
    correlation = Correlation(case.orbit, np.array(shifts) * case.step, values[order])
    return correlation, VelocityMap([correlation], plane, 0.0)


def test_the_map_is_the_filtered_models_product_with_the_frames_and_finds_the_planet(case):
    correlation, found = velocity_map(case)
    orbit, product = case.orbit.middle, 0
    for order, at, nodes, wavenumber in zip(case.orders, case.places, case.nodes, case.kept, strict=True):
        model = in_frames(lines(nodes), at, orbit.velocity(KP, VSYS, 0, np) / case.step, orbit.weight)
        assert np.abs(model - plain_model(wavenumber, orbit)).max() < 3e-3 * np.ptp(model)
        product += np.sum(order.of(model) * order.residual)
    assert correlation.along(KP, VSYS, 0).sum() == pytest.approx(product, rel=3e-3)
    peak, *rivals = found.peaks()
    assert case.orbit.velocity(*peak[:2], 0, np) == pytest.approx(
        case.orbit.velocity(KP, VSYS, 0, np), abs=WIDTH
    )
    assert found.at(*peak[:2]) == pytest.approx(peak.signal_to_noise, rel=1e-5)
    assert peak.signal_to_noise > 2 * rivals[0].signal_to_noise
    assert found.false_alarm() < 0.001
    assert velocity_map(case, np.random.default_rng(0).permutation(len(PHASES)))[1].false_alarm() > 0.01


@pytest.mark.parametrize("method", ["pca", "sysrem"])
def test_the_filter_leaves_white_noise_and_does_to_a_planet_what_it_does_to_the_model(method):
    section, stack = SECTION.model_copy(update={"filter": method}), night(pixels=900).orders[0]
    random = np.random.default_rng(0)
    flux = stack.flux * (1 + lfilter([1, 1, 1], 1, random.normal(0, 3e-3, stack.flux.shape)))
    flux[[3, 9], [50, 400]] *= 1.5
    flux[:, 200], flux[7, 300:305] = 1.0, np.nan
    without = filtered(replace(stack, flux=flux), section)
    white = without.residual
    assert 200 not in without.pixels
    assert np.nanmean(flux, axis=0)[without.pixels].min() > 0.25 * np.nanmedian(flux)
    assert np.sum(white**2) / without.freedom.sum() == pytest.approx(1, abs=0.05)
    assert np.abs(white).max() < 5
    assert abs(np.mean(white[:, 1:] * white[:, :-1])) < 0.05

    flux = stack.flux * (1 + random.normal(0, 3e-3, flux.shape))
    model = 0.3 * plain_model(stack.wavenumber, Orbit.of(PHASES, 0 * PHASES, section, 100, is_transit=False))
    strengths = []
    for sign in (1, -1):  # their difference is free of the noise
        order = filtered(replace(stack, flux=flux * np.exp(sign * model)), section)
        left = order.of(model[:, order.pixels])
        strengths.append(np.sum(order.residual * left) / np.sum(left**2))
    assert np.subtract(*strengths) / 2 == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("count", [1, 4])
def test_as_many_components_are_proposed_as_were_put_in(count):
    random, stack = np.random.default_rng(count), night().orders[0]
    frames, pixels = stack.flux.shape
    sky = random.normal(0, 0.01, (frames, count)) @ random.normal(size=(count, pixels))
    flux = np.exp(sky + random.normal(0, 0.003, sky.shape))
    assert enough_components([replace(stack, flux=flux)], SECTION) == count


def test_the_light_curve_is_the_integral_over_the_planets_disc():
    def brightness(x, y):
        slant = 1 - np.sqrt(max(1 - x * x - y * y, 0))
        return (1 - 0.3 * slant - 0.2 * slant**2) * (x * x + y * y < 1)

    phases = np.array([0, 0.01, 0.017, 0.03, 0.5])
    found = showing(phases, TRANSIT, is_transit=True)
    for phase, own in zip(phases[:3], found, strict=False):
        apart = np.hypot(8 * np.sin(2 * np.pi * phase), 0.5 * np.cos(2 * np.pi * phase))

        def half(x, apart=apart):
            return np.sqrt(min(0.12**2 - (x - apart) ** 2, 1 - x * x))

        hidden = 2 * dblquad(brightness, apart - 0.12, min(apart + 0.12, 1), 0, half, epsabs=1e-7)[0]
        hidden /= np.pi * (1 - 0.3 / 3 - 0.2 / 6)
        assert own == pytest.approx(-hidden / 0.12**2 / (1 - hidden), rel=1e-4)
    assert found[3:] == pytest.approx(0, abs=1e-9)
    assert showing(np.array([0.4, 0.5, 0]), TRANSIT, is_transit=False) == pytest.approx([1, 0, 1], abs=1e-9)


def test_an_exposure_smears_the_lines_as_many_instants_do():
    wavenumber, section = night().orders[0].wavenumber, SequenceSection(period=0.8, exposure=900)
    few, many = (Orbit.of(PHASES, 0 * PHASES, section, x, is_transit=False) for x in (KP / STEP / WIDTH, 500))
    sharp, smeared = plain_model(wavenumber, many.middle), plain_model(wavenumber, many)
    assert np.abs(sharp - smeared).max() > 3e-4
    assert plain_model(wavenumber, few) == pytest.approx(smeared, abs=1.5e-8)
