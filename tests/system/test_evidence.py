"""The evidence of a real retrieval, against nested sampling of the exact model."""

import jax
import numpy as np
import pytest

import emberline as el
from support.fits import EXAMPLES, local_sources

pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning"),
]


def test_the_evidence_of_luhman_16_a_is_that_of_nautilus(shared, tmp_path):
    """The band head, with a free continuum, a truncated temperature prior and nine parameters."""
    nautilus = pytest.importorskip("nautilus")
    overrides = [
        *local_sources(shared),
        "data.range=[2.2925, 2.2965]",
        "grid={}",
        "flux={scale='normalised', continuum_degree=1}",
        "atmosphere={pressure_bar=[1e-4, 1e2], temperature_range=[300, 2400]}",
        *(each for each in local_sources(shared) if each.startswith("atmosphere")),
        *("parameters.q1=0.8", "parameters.q2=0.3"),
    ]
    fit = el.Fit(EXAMPLES / "luhman16a/case1.toml", overrides)
    summary = el.retrieve(fit, tmp_path).summary
    found, details = summary["log_evidence"], summary["evidence"]
    print(f"\n{found}, {details}; {summary['gradient_evaluations']} gradients, {summary['timings']}")

    def values(cube):
        return {name: prior.icdf(u) for (name, prior), u in zip(fit.parameters.items(), cube, strict=True)}

    likelihood = jax.jit(lambda cube: fit.log_likelihood(values(cube)))
    options = {"n_live": 500, "n_networks": 1, "seed": 0, "pass_dict": False}
    sampler = nautilus.Sampler(lambda u: u, lambda u: float(likelihood(u)), len(fit.parameters), **options)
    assert sampler.run(n_eff=2500, discard_exploration=True)
    # nautilus takes the truncation for a likelihood of zero. The prior's share is found here on a grid.
    t0, alpha = np.meshgrid(np.linspace(1000, 1700, 2000), np.linspace(0.05, 0.15, 2000))
    top, bottom = fit._retrieval.column.layers.pressure[[0, -1]]
    share = np.mean((t0 * top**alpha >= 300) & (t0 * bottom**alpha <= 2400))
    theirs, error = sampler.log_z - np.log(share), sampler.n_eff**-0.5
    print(f"nautilus: {theirs:.3f} +- {error:.3f} from {sampler.n_like} likelihoods; share {share:.3f}")
    assert summary["converged"]
    assert details["doubts"] == []
    assert abs(found["value"] - theirs) < min(0.2, 2 * np.hypot(found["error"], error))
