"""Measure two ways in which missing values could change who is analysed.

`landmark` counts how often the package recommends a landmark, with and without cause.
`population` measures the coverage of population="obs" when some outcomes are missing.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import surrofuse as sf

SEED = 2026
HORIZON = 4
CENSORED = {"outcome": "Surv(time, status) ~ x + s", "horizon": HORIZON}


def early(rows, if_early, otherwise):
    """Give each row's probability of lacking a surrogate that is measured at time 1."""
    return np.where(rows.time < 1, if_early, otherwise)


MISSING_SURROGATES = {
    "30% at random": lambda rows: 0.3,
    "85% at random": lambda rows: 0.85,
    "60% of events, 10% of others": lambda rows: 0.1 + 0.5 * rows.status,
    "by a prognostic covariate and the status": lambda rows: expit(
        rows.x + 1.6 * rows.status - 1.5
    ),
    "all early rows": lambda rows: early(rows, 1.0, 0.0),
    "all early rows, 30% of others": lambda rows: early(rows, 1.0, 0.3),
    "90% of early rows, 30% of others": lambda rows: early(rows, 0.9, 0.3),
}


def timed_rows(rng, n):
    """Draw one study in which about 3% of the rows have an event before time 1."""
    rows = pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(2, size=n)})
    rows["s"] = 0.5 * rows.t + rng.normal(size=n)
    event = rng.exponential(np.exp(-0.7 * rows.x) / 0.025)
    end = rng.uniform(0, 10, n)
    return rows.assign(time=np.minimum(event, end), status=1 * (event <= end))


def recommends_a_landmark(rng, probability):
    """Draw a pair of studies, and tell whether the error for missing values names a landmark."""
    frames = []
    for n in (300, 800):
        rows = timed_rows(rng, n)
        frames.append(rows.assign(s=rows.s.mask(rng.random(n) < probability(rows))))
    design = sf.FusionDesign(*frames, treatment="t", surrogates="s")
    try:
        sf.IPW(design, propensity=0.5, **CENSORED)
    except sf.FusionError as error:
        return "immortal-time bias" in str(error)
    return False


def landmark_study(n_draws):
    rng = np.random.default_rng(SEED)
    for name, probability in MISSING_SURROGATES.items():
        found = [recommends_a_landmark(rng, probability) for _ in range(n_draws)]
        print(f"{name:45} {np.mean(found):.1%}", flush=True)


def population_rows(rng, n, mean_of_x):
    """Draw one study. The treatment moves the surrogate by 1 + x, so its effect depends on x."""
    site = np.arange(n) // 10
    x = rng.normal(mean_of_x, size=n)
    t = rng.integers(2, size=n)
    s = t * (1 + x) + rng.normal(size=n)
    event = rng.exponential(5 * np.exp(-0.4 * s))
    end = rng.exponential(12, n)
    return pd.DataFrame({"x": x, "t": t, "s": s, "site": site}).assign(
        y=s + x + rng.normal(size=n), time=np.minimum(event, end), status=1.0 * (event <= end)
    )


def true_effect(is_censored):
    """Give the effect in the observational population, where x has a mean of 0.2."""
    if not is_censored:
        return 1.2
    rng = np.random.default_rng(0)
    x = rng.normal(0.2, size=2_000_000)
    noise = rng.normal(size=len(x))
    risks = [-np.expm1(-HORIZON / 5 * np.exp(0.4 * (t * (1 + x) + noise))) for t in (1, 0)]
    return np.mean(risks[0] - risks[1])


def population_frames(rng, name):
    """Draw the trial, and an observational study whose outcome is missing by x, s and t."""
    outcomes = ["y", "time", "status"]
    rct = population_rows(rng, 500, 0.0).drop(columns=outcomes)
    obs = population_rows(rng, 2000 if name == "weights" else 1500, 0.2)
    obs["site"] += 1000
    lost = rng.random(len(obs)) < expit(0.8 * obs.x + 0.2 * obs.s - 0.3 * obs.t - 0.8)
    if name == "clusters":  # A site's rows share a part of the outcome.
        obs["y"] += np.repeat(rng.normal(0, 0.5, len(obs) // 10), 10)
    obs.loc[lost, outcomes] = np.nan
    if name == "imputed":
        obs["s"] = obs.s.mask(rng.random(len(obs)) < np.where(lost, 0.4, 0.15))
    if name == "weights":
        obs["w"] = np.where(obs.x > 0, 2.0, 1.0)
        obs = obs[rng.random(len(obs)) < 1 / obs.w]
    return rct, obs


POPULATION_DESIGNS = {
    # The keywords of the design, of the estimator, and of `fit`.
    "continuous": ({}, {}, {}),
    "normalized": ({}, {"normalize": True}, {}),
    "censored": ({}, CENSORED, {}),
    "weights": ({"weights": "w"}, {}, {}),
    "clusters": ({"cluster": "site"}, {}, {}),
    "imputed": ({}, {"missing": "impute"}, {"n_imputations": 5}),
    "bootstrap": ({}, {}, {"n_boot": 100}),
    "learners": ({}, {"learners": {"outcome": LinearRegression()}}, {}),
}


def population_study(n_draws, names):
    for name in names:
        rng = np.random.default_rng(SEED)
        roles, options, fit_options = POPULATION_DESIGNS[name]
        defaults = {"outcome": "y ~ x + s", "propensity": 0.5, "missing": "drop"}
        truth = true_effect(name == "censored")
        draws = []
        for _ in range(n_draws):
            frames = population_frames(rng, name)
            design = sf.FusionDesign(*frames, treatment="t", surrogates="s", **roles)
            model = sf.DoublyRobust(design, population="obs", **defaults | options)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = model.fit(seed=rng, progress=False, **fit_options)
            low, high = fit.conf_int().loc["ate"]
            draws.append((fit.params["ate"], fit.bse["ate"], low < truth < high, bool(caught)))
        estimate, se, covered, warned = np.transpose(draws)
        print(
            f"{name:12} bias {estimate.mean() - truth:.3f}, SD {estimate.std():.3f}, mean SE "
            f"{se.mean():.3f}, coverage {covered.mean():.1%}, warned {warned.mean():.1%}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["landmark", "population"])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--designs", nargs="+", choices=POPULATION_DESIGNS)
    arguments = parser.parse_args()
    if arguments.study == "landmark":
        landmark_study(arguments.draws)
    else:
        population_study(arguments.draws, arguments.designs or POPULATION_DESIGNS)
