"""Measure the coverage of IPW when the outcome model has the right mean but the wrong variance."""

import argparse
import functools

import numpy as np

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study

TRIAL_MEAN_OF_X = 0.5


def poisson(rng, s):
    return rng.poisson(np.exp(1 + 0.3 * s))


def overdispersed(rng, s, shape):
    return rng.poisson(np.exp(1 + 0.3 * s) * rng.gamma(shape, 1 / shape, len(s)))


def heteroskedastic(rng, s, slope):
    return s + np.exp(slope * s) * rng.normal(size=len(s))


OUTCOMES = {
    "Poisson counts": ("poisson", poisson),
    "Mildly overdispersed counts": ("poisson", functools.partial(overdispersed, shape=10)),
    "Strongly overdispersed counts": ("poisson", functools.partial(overdispersed, shape=0.7)),
    "Equal variances": ("gaussian", functools.partial(heteroskedastic, slope=0)),
    "Mildly unequal variances": ("gaussian", functools.partial(heteroskedastic, slope=0.2)),
    "Strongly unequal variances": ("gaussian", functools.partial(heteroskedastic, slope=0.7)),
}


def generate(draw_outcome, rng, n_rct, n_obs):
    """Draw two studies in which s = t + x + noise. The trial has the larger values of x."""

    def study(size, mean_of_x):
        x = rng.normal(mean_of_x, size=size)
        t = rng.integers(2, size=size)
        return {"x": x, "t": t, "s": t + x + 0.3 * rng.normal(size=size)}

    obs = study(n_obs, 0)
    return study(n_rct, TRIAL_MEAN_OF_X), obs | {"y": draw_outcome(rng, obs["s"])}


def true_effect(family):
    if family == "gaussian":
        return 1.0
    control_mean = np.exp(1 + 0.3 * TRIAL_MEAN_OF_X + 0.3**2 * (1 + 0.3**2) / 2)
    return control_mean * (np.exp(0.3) - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-rep", type=int, default=1000)
    options = parser.parse_args()
    for name, (family, draw_outcome) in OUTCOMES.items():
        model = {"outcome": "y ~ x + s", "propensity": "t ~ x", "family": family}
        estimators = {
            "plugin": Specification(sf.IPW, **model, cov_type="plugin"),
            "default": Specification(sf.IPW, **model),
            "sandwich": Specification(sf.IPW, **model, cov_type="sandwich"),
        }
        draw = functools.partial(generate, draw_outcome)
        scenario = Scenario(name, draw, tau=true_effect(family))
        table = run_study(
            scenario, estimators, n_rct=500, n_obs=[300, 2000], n_rep=options.n_rep, seed=2026
        )
        coverage = table.pivot(index="n_obs", columns="estimator", values="coverage")
        print(name, (100 * coverage[list(estimators)]).round(1), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
