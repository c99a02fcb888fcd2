"""Measure the bias and coverage of the surrogate index with learners, where a linear index fails.

A learner is a machine-learning model that replaces a GLM. Name some estimators to run only those.
Every estimator is fitted to the same draws, whether or not the others are run.
"""

import argparse

import numpy as np
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study

SEED = 2026
DEFAULT_KEYWORDS = {"outcome": "y ~ x1 + x2 + s1 + s2", "propensity": 0.5}
SHIFT = 0.5
"""The treatment's effect on each of the two surrogates."""


def draw_rows(rng, x1, t):
    """Draw the other columns. The outcome depends on the treatment only through s1 and s2."""
    n = len(x1)
    x2 = rng.normal(size=n)
    s1 = SHIFT * t + 0.5 * x1 + rng.normal(size=n)
    s2 = SHIFT * t + rng.normal(size=n)
    y = 2 * np.maximum(s1, 0) + np.sin(s2) + np.abs(x2) + rng.normal(size=n)
    return {"x1": x1, "x2": x2, "s1": s1, "s2": s2, "y": y}


def generate(rng, n_rct, n_obs):
    """Draw a trial without outcomes, and an untreated cohort without a treatment column."""
    t = rng.integers(2, size=n_rct)
    trial = draw_rows(rng, rng.normal(size=n_rct), t)
    trial["t"] = t
    del trial["y"]
    cohort = draw_rows(rng, rng.normal(-1, 1.5, size=n_obs), t=0)
    return trial, cohort


def true_mean(t):
    """Return the trial's mean outcome under arm t, from the moments of the normal distribution."""
    mean = SHIFT * t
    sd_of_s1 = np.sqrt(1.25)
    positive_part = mean * norm.cdf(mean / sd_of_s1) + sd_of_s1 * norm.pdf(mean / sd_of_s1)
    return 2 * positive_part + np.sin(mean) * np.exp(-0.5) + np.sqrt(2 / np.pi)


def list_estimators():
    """Return the keywords that each estimator adds to the default ones."""
    splines = SplineTransformer(n_knots=6, knots="quantile")
    spline_classifier = make_pipeline(splines, LogisticRegression())
    boosted_regressor = HistGradientBoostingRegressor(max_depth=2)
    boosted_classifier = HistGradientBoostingClassifier(
        max_depth=2, max_iter=40, min_samples_leaf=30
    )
    return {
        "linear": {},
        "linear-efficient": {"selection": "g ~ .", "surrogate_score": "t ~ ."},
        "true-terms": {
            "outcome": "y ~ x1 + np.abs(x2) + np.maximum(s1, 0) + np.sin(s2)",
            "selection": "g ~ x1 + I(x1**2) + s1 + s2",
            "surrogate_score": "t ~ x1 + s1 + s2",
        },
        "splines": {
            "learners": {
                "outcome": make_pipeline(splines, RidgeCV()),
                "selection": spline_classifier,
                "surrogate_score": spline_classifier,
            }
        },
        "boosting": {
            "learners": {
                "outcome": boosted_regressor,
                "selection": boosted_classifier,
                "surrogate_score": boosted_classifier,
            }
        },
        "boosting-outcome-only": {"learners": {"outcome": boosted_regressor}},
    }


def main():
    keywords = list_estimators()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", help=f"any of {', '.join(keywords)}")
    parser.add_argument("--n-rep", type=int, default=400)
    parser.add_argument("--n-rct", type=int, default=1000, help="the cohort is twice as large")
    options = parser.parse_args()

    estimators = {
        name: Specification(sf.SurrogateIndex, **(DEFAULT_KEYWORDS | keywords[name]))
        for name in options.estimators or keywords
    }
    effect = true_mean(1) - true_mean(0)
    scenario = Scenario("non-linear index", generate, tau=effect, surrogates=["s1", "s2"])
    sizes = {"n_rct": options.n_rct, "n_obs": 2 * options.n_rct, "n_rep": options.n_rep}
    table = run_study(scenario, estimators, **sizes, seed=SEED, n_jobs=-1)
    columns = ["estimator", "tau", "bias", "bias_mcse", "sd", "mean_se", "coverage", "failed"]
    print(table[columns].round(4).to_string(index=False))


if __name__ == "__main__":
    main()
