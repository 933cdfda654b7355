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


def as_format_1(path):
    """Rewrite a checkpoint with the one peak, no rival and the plain frame of release 0.1."""
    with np.load(path) as file:
        old = dict(file)
    kept = ["settings", "optimiser_gradients", "step_size", "acceptance", "warmup"]
    kept += ["frame_order", "frame_squash", *(name for name in old if name.startswith("history_"))]
    arrays = {name: old[name] for name in kept}
    arrays |= {f"peak_{name}": old[f"peaks_{name}"][0] for name in ("position", "scale")}
    arrays |= {f"frame_{name}": 0 * old[f"frame_{name}"] for name in ("relevance", "weights")}
    arrays |= {"frame_scale": arrays["peak_scale"], "frame_anchors": old["frame_landmarks"]}
    np.savez(path, **arrays, peak_prior_spread=old["prior_spread"], peak_has_rival=False, format_version=1)


class Lines:
    """A simulated spectrum as a staged problem. Its coarse model takes every `step`-th of 32 points a pixel.

    It has a curved degeneracy of gravity with the gases, a profile of `knots`, gases that are `absent` from
    the data, and a jitter for each of its `orders` that is consistent with zero.
    """

    def __init__(self, step=4, gases=1, absent=1, knots=2, orders=2, pixels=60, error=0.01):
        self.options = {key: value for key, value in locals().items() if key not in ("self", "step")}
        self.step, self.is_exact, self.noise_sites = step, step == 1, {"jitter"}
        random, points = np.random.default_rng(0), np.arange(32.0 * orders * pixels)
        self._lines = np.zeros((gases + absent, len(points)))
        for row in self._lines:
            for centre in random.uniform(0, len(points), orders * pixels // 4):
                near = slice(max(int(centre) - 200, 0), int(centre) + 200)
                row[near] += 10 ** random.uniform(3, 5) / (1 + ((points[near] - centre) / 2.5) ** 2)
        self.truth = {
            "gas": np.array([-4.0] * gases + [-12.0] * absent),
            "gravity": np.array(4.5),
            "rv": np.array(0.2),
            "T": np.linspace(1500, 1000, knots),
        }
        clean = self._spectrum(self.truth, 1, np)
        self._data = clean / clean.mean() + error * random.standard_normal(len(clean))

    def _spectrum(self, values, step, xp=jnp):
        heat, gravity, points = values["T"], values["gravity"] - 4.5, np.arange(0, len(self._lines[0]), step)
        lines = 10 ** (values["gas"] - gravity) @ self._lines[:, ::step]
        excitation = xp.exp(2 * np.sin(points / 53) * (1250 / heat[(len(heat) - 1) // 2] - 1))
        depth = lines * excitation + 0.1 + 0.03 * xp.sqrt(lines * 10**gravity)
        places = (xp.log(depth)[:, None] + 3) / 7 * (len(heat) - 1) - np.arange(len(heat))
        shares = xp.exp(-1.5 * places**2) + 1e-6
        flux = xp.exp(3 - 4000 * shares.sum(axis=1) / (shares @ heat))
        flux = flux.reshape(-1, 32 // step).mean(axis=1)
        shares = xp.exp(-((np.arange(-3, 4) - values["rv"]) ** 2) / 2)
        return sum(share * xp.roll(flux, shift) for shift, share in enumerate(shares, -3)) / shares.sum()

    def sample(self):
        priors = {"gas": (-12, -1), "gravity": (3.5, 5.5), "rv": (-2, 2), "T": (500, 2500)}
        values = {
            name: numpyro.sample(name, dist.Uniform(*ends).expand(self.truth[name].shape))
            for name, ends in priors.items()
        }
        jitter = numpyro.sample("jitter", dist.Exponential(10).expand([self.options["orders"]]))
        return values | {"jitter": jitter}

    def pixels(self, values):
        return self._spectrum(values, self.step)

    def score(self, pixels, values):
        """Each order has a free scale."""
        model, data = (each.reshape(self.options["orders"], -1) for each in (pixels, self._data))
        scale = (model * data).sum(axis=1, keepdims=True) / (model**2).sum(axis=1, keepdims=True)
        excess = 1 + (values["jitter"][:, None] / self.options["error"]) ** 2
        return -0.5 * jnp.sum(
            ((data - scale * model) / self.options["error"]) ** 2 / excess - 1 + jnp.log(excess)
        )

    def features(self, values):
        return jnp.hstack(
            [10 ** (values["gas"] - values["gravity"]), values["gravity"], values["rv"], values["T"]]
        )

    def exact(self, draws):
        return np.array([self._spectrum(values, 1, np) for values in draws])

    def finer(self):
        return Lines(self.step // 2, **self.options)

    def model(self):
        values = self.sample()
        numpyro.factor("likelihood", self.score(self._spectrum(values, 1), values))
