"""Measure by simulation: the assumption tests' size and power, forecasts, and learners."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, paper_case, run_study

SEED = 2026
WEIGHTING = {"outcome": "y ~ x1 + x2 + s", "propensity": "t ~ x1 + x2"}
ROBUST = WEIGHTING | {"selection": "g ~ s + x1 + x2"}


def followed_study(rng, binary, direct=0.0, breach=0.0):
    """200 trial rows, of which 80 have the outcome, and 500 observational rows."""
    frames = []
    for n, trial in ((200, True), (500, False)):
        x1, x2, u = rng.normal(0 if trial else 0.3, size=(3, n))
        t = 1 * (rng.random(n) < (0.5 if trial else special.expit(0.5 * (u + x1))))
        s = 0.6 * t + 0.4 * x1 + 0.6 * u + 0.7 * rng.normal(size=n)
        eta = (direct + breach * trial) * t + 0.5 * s + 0.4 * x1 - 0.3 * x2
        y = 1.0 * (rng.random(n) < special.expit(eta)) if binary else eta + rng.normal(size=n)
        y[80 if trial else n :] = np.nan
        frames.append(pd.DataFrame({"x1": x1, "x2": x2, "t": t, "s": s, "y": y}))
    return sf.FusionDesign(*frames, treatment="t", surrogates="s")


def rejection_rate(test, binary, n_rep, **departure):
    rng, rejected = np.random.default_rng(SEED), 0
    warnings.simplefilter("ignore", sf.FusionWarning)
    for _ in range(n_rep):
        design = followed_study(rng, binary, **departure)
        fit = sf.IPW(design, outcome=WEIGHTING["outcome"], propensity=0.5).fit()
        rejected += getattr(fit, test)().pvalue < 0.05
    return rejected / n_rep


def tests(n_rep=1000):
    cells = [
        (test, outcome, size)
        for test in ("test_direct_effect", "test_exchangeability")
        for outcome in ("gaussian", "binomial")
        for size in (0, 0.5, 1)
    ]
    departure = {"test_direct_effect": "direct", "test_exchangeability": "breach"}
    rates = Parallel(-1)(
        delayed(rejection_rate)(test, outcome == "binomial", n_rep, **{departure[test]: size})
        for test, outcome, size in cells
    )
    return pd.Series(rates, pd.MultiIndex.from_tuples(cells)).unstack()


def timed_study(rng, n, log_hazard_ratio=0.0):
    """Draw a study whose event times depend on `x`, a skewed laboratory value."""
    x = rng.lognormal(0, 0.35, n)
    t = np.arange(n) % 2
    s = 0.3 * t + rng.normal(size=n)
    event = rng.exponential(25 * np.exp(-log_hazard_ratio * t - 0.9 * x - 0.3 * s))
    end = np.minimum(rng.exponential(20, n), 8)
    follow_up = {"time": np.minimum(event, end), "status": 1 * (event <= end)}
    return pd.DataFrame({"x": x, "t": t, "s": s, **follow_up})


def censored_rejection_rate(survivor, breach, n_rep):
    """Test 200 trial rows against 500 observational rows, and count the rejections at 5%.

    `survivor` is the laboratory value of one treated participant who outlives the horizon, or None.
    `breach` is the log of the treated arm's hazard in the trial over that in the other study.
    """
    rng = np.random.default_rng(SEED)
    warnings.simplefilter("ignore", sf.FusionWarning)
    rejected = 0
    for _ in range(n_rep):
        rct = timed_study(rng, 200)
        obs = timed_study(rng, 500, -breach)
        if survivor is not None:
            rct.loc[1, ["x", "time", "status"]] = [survivor, 6.0, 0]
        design = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
        fit = sf.IPW(design, outcome="Surv(time, status) ~ x + s", propensity=0.5, horizon=5).fit()
        rejected += fit.test_exchangeability().pvalue < 0.05
    return rejected / n_rep


def censored(n_rep=1000):
    """Measure the check of a censored outcome, with and without one extreme survivor."""
    cells = [(survivor, breach) for survivor in (None, 4, 14) for breach in (0, 0.5, 1)]
    rates = Parallel(-1)(delayed(censored_rejection_rate)(*cell, n_rep) for cell in cells)
    labels = [(f"survivor at {survivor}", breach) for survivor, breach in cells]
    return pd.Series(rates, pd.MultiIndex.from_tuples(labels)).unstack()


def forecasts(n_pilots=50):
    """Forecasts from pilots of 200 and 500 rows, against the SD at other sizes."""
    warnings.simplefilter("ignore", sf.FusionWarning)
    robust, tables = {"dr": Specification(sf.DoublyRobust, **ROBUST)}, []
    for case in (2, 5, 7):
        scenario = paper_case(case)
        pilots = [sf.DoublyRobust(scenario.design(seed=k), **ROBUST).fit() for k in range(n_pilots)]
        table = run_study(scenario, robust, n_rct=[100, 800], n_obs=2000, seed=SEED, n_jobs=-1)
        guesses = [pilot.forecast_se(table["n_rct"].to_numpy(), 2000) for pilot in pilots]
        spread = dict(
            zip(("low", "median", "high"), np.quantile(guesses, [0.1, 0.5, 0.9], 0), strict=True)
        )
        tables.append(table[["scenario", "n_rct", "n_obs", "sd"]].assign(**spread))
    return pd.concat(tables, ignore_index=True)


def bent(rng, n_rct, n_obs):
    """The outcome bends in x1, and the observational arms differ in its spread. The effect is 2."""
    studies = []
    for n, trial in ((n_rct, True), (n_obs, False)):
        t = rng.integers(2, size=n)
        x1, x2 = rng.normal(size=n) * (1 if trial else 1.1 + 0.5 * t), rng.normal(size=n)
        s = t + rng.normal(size=n)
        y = t + s + 2 * np.abs(x1) + np.sin(2 * x2) + rng.normal(size=n)
        studies.append({"x1": x1, "x2": x2, "t": t, "s": s, "y": y})
    return studies


def learners(n_rep=400):
    splines = SplineTransformer(n_knots=6, knots="quantile")
    options = {
        "linear formulas": None,
        "splines": {
            "outcome": make_pipeline(splines, RidgeCV()),
            "selection": make_pipeline(splines, LogisticRegression()),
        },
        "boosting": {
            "outcome": GradientBoostingRegressor(max_depth=2),
            "selection": GradientBoostingClassifier(
                n_estimators=30, max_depth=2, min_samples_leaf=30
            ),
        },
    }
    estimators = {
        name: Specification(sf.DoublyRobust, **ROBUST, learners=value)
        for name, value in options.items()
    }
    sizes = {"n_rct": 500, "n_obs": 1000, "n_rep": n_rep}
    table = run_study(Scenario("bent", bent, tau=2), estimators, seed=SEED, n_jobs=-1, **sizes)
    return table[["estimator", "bias", "bias_mcse", "sd", "mean_se", "coverage", "failed"]]


if __name__ == "__main__":
    studies = {"tests": tests, "censored": censored, "forecasts": forecasts, "learners": learners}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    print(studies[parser.parse_args().study]().round(3).to_string())
