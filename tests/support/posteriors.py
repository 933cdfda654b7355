"""NumPyro models whose posteriors are known."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

SCALE = np.array([[1e-3, 0, 0], [50, 1, 0], [0.2, 0.1, 0.01]])
MEAN = np.array([0.3, 1300, -2])


def correlated():
    """A narrow, strongly correlated Gaussian under a wide prior, and a skewed, bounded parameter."""
    x = numpyro.sample("x", dist.Normal(MEAN + 1, np.array([3, 3000, 10])).to_event(1))
    numpyro.factor(
        "data", dist.MultivariateNormal(MEAN.copy(), scale_tril=jnp.array(SCALE.tolist())).log_prob(x)
    )
    numpyro.deterministic("twice", 2 * numpyro.sample("p", dist.Beta(2, 8)))
    numpyro.deterministic("constant", jnp.array(3.0))


def two_modes(narrow=-5.0, wide=5.0, share=0.2, prior=None):
    """In 6 dimensions, `share` of the mass has a deviation of 0.3, and the rest a deviation of 1."""

    def model():
        x = numpyro.sample("x", (prior or dist.Uniform(-10, 10)).expand([6]).to_event(1))
        parts = (dist.Normal(narrow, 0.3), share), (dist.Normal(wide, 1), 1 - share)
        numpyro.factor("data", jnp.logaddexp(*(part.log_prob(x).sum() + np.log(w) for part, w in parts)))

    return model
