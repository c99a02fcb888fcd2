"""Measure by simulation: trial_only() when the allocation ratio differs between two strata.

Half of the participants are in each stratum. The first stratum is randomized 1:1. The stratum is a
strong predictor of the outcome, so an unadjusted comparison is badly biased if allocation differs.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import surrofuse as sf
from surrofuse.effects.trial.allocation import Weighting
from surrofuse.effects.trial.trial_only import trial_only
from surrofuse.results.base import get_fits

SEED = 2026
EFFECT = 0.5
HORIZON = 2.0
FEATURES = ("weights", "clusters", "censored", "dropped", "imputed")


def event_rate(t, z):
    """Return the hazard of the censored outcome."""
    return 0.15 * np.exp(1.2 * z - EFFECT * t)


def true_effect(feature):
    """Return the difference in means, or for the censored outcome the difference in risks."""
    if feature != "censored":
        return EFFECT
    strata = np.array([0, 1])
    treated, control = (1 - np.exp(-HORIZON * event_rate(t, strata)) for t in (1, 0))
    return np.mean(treated - control)


def draw_study(rng, n, probability, cluster_size=1):
    """Draw a study in which the second stratum's clusters are treated with that probability."""
    cluster = np.arange(n) // cluster_size
    z = rng.integers(2, size=n)[cluster]
    t = 1 * (rng.random(n)[cluster] < np.where(z == 1, probability, 0.5))
    s = EFFECT * t + rng.normal(size=n)
    y = s + 2 * z + 0.5 * rng.normal(size=n)[cluster] + 0.87 * rng.normal(size=n)
    event = rng.exponential(1 / event_rate(t, z))
    end = rng.uniform(0.5, 6, n)
    frame = pd.DataFrame({"z": z, "x": rng.normal(size=n), "t": t, "s": s, "y": y})
    frame["time"] = np.minimum(event, end)
    frame["status"] = 1 * (event <= end)
    frame["cluster"] = cluster
    frame["w"] = rng.lognormal(0, 0.5, n)
    return frame


def fit_one(rng, n, probability, feature):
    """Draw a trial with one of `FEATURES`, or with none, and fit it."""
    rct = draw_study(rng, n, probability, cluster_size=5 if feature == "clusters" else 1)
    obs = draw_study(rng, 200, 0.5)
    obs["cluster"] += n
    roles = {"treatment": "t", "surrogates": "s"}
    model = {"outcome": "y ~ z + s", "propensity": "t ~ z + x"}
    options = {}
    if feature == "weights":
        roles["weights"] = "w"
    elif feature == "clusters":
        roles["cluster"] = "cluster"
    elif feature == "censored":
        model |= {"outcome": "Surv(time, status) ~ z + s", "horizon": HORIZON}
    elif feature == "dropped":  # The fit loses mostly controls of the second stratum.
        lost = rng.random(n) < 0.1 + 0.4 * rct["z"] * (1 - rct["t"])
        rct["s"] = rct["s"].mask(lost)
        model["missing"] = "drop"
    elif feature == "imputed":
        rct["z"] = rct["z"].mask(rng.random(n) < 0.2)
        model["missing"] = "impute"
        options = {"n_imputations": 5, "seed": int(rng.integers(2**31))}
    return sf.IPW(sf.FusionDesign(rct, obs, **roles), **model).fit(progress=False, **options)


def measure(n, probability, feature, n_rep):
    """Summarise `n_rep` draws of one design."""
    warnings.simplefilter("ignore", sf.FusionWarning)
    rng = np.random.default_rng([SEED, n, round(100 * probability)])
    truth = true_effect(feature)
    draws = []
    for _ in range(n_rep):
        fit = fit_one(rng, n, probability, feature)
        weighting = trial_only(get_fits(fit)).allocation.weighting
        draws.append({**fit.trial_only(), "weighted": weighting is Weighting.FITTED})
    table = pd.DataFrame(draws)
    covers = (table["ci_lower"] < truth) & (truth < table["ci_upper"])
    return {
        "n": n,
        "probability": probability,
        "feature": feature,
        "weighted": table["weighted"].mean(),
        "bias": table["estimate"].mean() - truth,
        "sd": table["estimate"].std(),
        "mean_se": table["se"].mean(),
        "coverage": covers.mean(),
    }


DESIGNS = {
    "sizes": [(n, p, None) for n in (200, 1000, 4000) for p in (0.5, 0.55, 2 / 3, 0.8)],
    "features": [(2000, p, feature) for feature in FEATURES for p in (0.5, 0.8)],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=DESIGNS)
    parser.add_argument("--n-rep", type=int, default=1000)
    given = parser.parse_args()
    rows = Parallel(-1)(delayed(measure)(*design, given.n_rep) for design in DESIGNS[given.study])
    print(pd.DataFrame(rows).round(3).to_string(index=False))
