"""Measure how well imputation agrees with the complete data, in large studies of many kinds.

Each seed picks a study's traits. The study is analysed twice: complete, and after about a third of
its surrogate has been removed at random and imputed. The two estimates share their sampling error,
so their difference shows biases that a coverage study is too noisy to find. The score z is that
difference divided by the standard error that the imputation adds, as a normal deviate.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import expit

import surrofuse as sf

TRAITS = {
    "estimator": ["TMLE", "TMLE", "DoublyRobust", "IPW"],
    "outcome": ["gaussian", "binomial", "counts", "censored"],
    "surrogate": ["normal", "log-normal", "score", "often zero", "count", "heavy tails"],
    "term": ["linear", "linear", "threshold"],
    "sampling": ["simple", "simple", "on the outcome", "matched sets"],
    "auxiliary": ["none", "none", "many sites"],
    "missing in": ["trial", "observational", "both"],
}
"""The values of each trait. A value that is listed twice is twice as likely."""

SPREADS = {"log-normal": 3.0, "score": 22.0, "often zero": 2.0, "count": 3.0}
CUT_OFFS = {"log-normal": 1.0, "score": 80, "often zero": 1.0, "count": 1.5}
"""Each surrogate's typical spread, and the cut-off above which it counts as a response. The two
symmetric surrogates have a spread of 1.2 and a cut-off of 0.5."""

N_TRIAL = 1500
N_OBS = 3000
N_IMPUTATIONS = 10


def draw_surrogate(rng, kind, location):
    """Draw a surrogate whose distribution shifts upwards with `location`."""
    n = len(location)
    if kind == "normal":
        return location + rng.normal(size=n)
    if kind == "log-normal":
        return np.exp(location + 0.9 * rng.normal(size=n))
    if kind == "score":
        mean = expit(0.8 + location)
        return (100 * rng.beta(5 * mean, 5 - 5 * mean)).round()
    if kind == "often zero":
        is_positive = rng.random(n) < expit(location)
        return is_positive * rng.gamma(2, np.exp(location / 2))
    if kind == "count":
        return rng.poisson(np.exp(0.5 + location) * rng.gamma(2, 0.5, n)).astype(float)
    return location + 0.7 * rng.standard_t(4, n)


def draw_outcome(rng, kind, eta):
    """Return the outcome's columns, and flags for the rows whose outcome is high."""
    n = len(eta)
    if kind == "censored":
        event = rng.exponential(np.exp(-0.7 * eta) / 0.1)
        end = rng.uniform(2, 12, n)
        return {"time": np.minimum(event, end), "status": 1 * (event <= end)}, event <= end
    if kind == "gaussian":
        y = eta + 0.7 * rng.normal(size=n)
    elif kind == "binomial":
        y = 1 * (rng.random(n) < expit(eta - 1))
    else:
        y = rng.poisson(np.exp(eta / 4) * rng.gamma(2, 0.5, n))
    return {"y": y}, y > np.quantile(y, 0.6)


def draw_frame(rng, traits, is_trial):
    """Draw one complete study. Its column `lost` flags the rows that will lose the surrogate."""
    samples_on_outcome = traits["sampling"] == "on the outcome" and not is_trial
    n = N_TRIAL if is_trial else N_OBS
    if samples_on_outcome:
        n *= 2
    group = np.arange(n) // 5
    x = rng.normal(size=n)
    if traits["sampling"] == "matched sets":
        x = x[group]
    hidden = rng.normal(size=n)
    t = 1 * (rng.random(n) < (0.5 if is_trial else expit(0.5 * hidden)))
    s = draw_surrogate(rng, traits["surrogate"], 0.4 * x + 0.5 * t + 0.2 * hidden)
    rows = pd.DataFrame({"x": x, "t": t, "s": s, "group": group + 10**6 * is_trial, "w": 1.0})
    rows["site"] = [f"site {k}" for k in rng.integers(80, size=n)]

    if traits["term"] == "threshold":
        signal = 1.5 * (s > CUT_OFFS.get(traits["surrogate"], 0.5))
    else:
        signal = 0.8 * s / SPREADS.get(traits["surrogate"], 1.2)
    eta = signal - np.median(signal) + 0.3 * x + 0.2 * t
    outcome, is_high = draw_outcome(rng, traits["outcome"], eta)

    if is_trial:
        cause = (2 * t - 1) * x
    else:
        rows = rows.assign(**outcome)
        cause = 0.5 * x + 0.8 * (2 * t - 1) * (2 * is_high - 1)
    rows["lost"] = rng.random(n) < expit(cause - 0.7)
    if traits["missing in"] not in ("both", "trial" if is_trial else "observational"):
        rows["lost"] = False
    if samples_on_outcome:
        rows["w"] = np.where(is_high, 1.0, 4.0)
        rows = rows[rng.random(n) * rows["w"] < 1]
    return rows


def build_model(traits, frames, missing):
    """Return the estimator that a study's traits call for."""
    roles = {"on the outcome": {"weights": "w"}, "matched sets": {"cluster": "group"}}
    design = sf.FusionDesign(
        *frames, treatment="t", surrogates="s", **roles.get(traits["sampling"], {})
    )
    terms = "x + s"
    if traits["term"] == "threshold":
        terms = f"x + I(s > {CUT_OFFS.get(traits['surrogate'], 0.5)})"
    if traits["outcome"] == "censored":
        options = {"outcome": f"Surv(time, status) ~ {terms}", "horizon": 5}
    else:
        family = "poisson" if traits["outcome"] == "counts" else traits["outcome"]
        options = {"outcome": f"y ~ {terms}", "family": family}
    estimator = getattr(sf, traits["estimator"])
    return estimator(design, propensity="t ~ x", missing=missing, **options)


def compare(seed):
    """Analyse one study twice, and return its traits and how the two estimates differ."""
    rng = np.random.default_rng(seed)
    traits = {name: values[rng.integers(len(values))] for name, values in TRAITS.items()}
    complete = [draw_frame(rng, traits, is_trial) for is_trial in (True, False)]
    incomplete = [rows.assign(s=rows["s"].mask(rows["lost"])) for rows in complete]
    auxiliary = ["site"] if traits["auxiliary"] == "many sites" else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        whole = build_model(traits, complete, "raise").fit()
        caught.clear()
        imputed = build_model(traits, incomplete, "impute").fit(
            n_imputations=N_IMPUTATIONS, auxiliary=auxiliary, seed=1, progress=False
        )
    gap = imputed.params["ate"] - whole.params["ate"]
    added_se = imputed.bse["ate"] * np.sqrt(imputed.fmi["ate"])
    z = np.sign(gap) * stats.norm.isf(stats.t.sf(abs(gap) / added_se, N_IMPUTATIONS - 1))
    return traits | {"z": z, "gap": gap / whole.bse["ate"], "warned": len(caught) > 0}


def summarise(studies):
    """Return one line of the table."""
    return {
        "studies": len(studies),
        "agree %": 100 * (studies["z"].abs() < 1.96).mean(),
        "rms z": np.sqrt(np.mean(studies["z"] ** 2)),
        "rms gap in SEs": np.sqrt(np.mean(studies["gap"] ** 2)),
        "warned %": 100 * studies["warned"].mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.studies)
    studies = pd.DataFrame(Parallel(options.n_jobs)(delayed(compare)(seed) for seed in seeds))
    table = {("all", ""): summarise(studies)}
    for trait in TRAITS:
        for value, part in studies.groupby(trait):
            table[trait, value] = summarise(part)
    print(pd.DataFrame.from_dict(table, orient="index").round(2).to_string())


if __name__ == "__main__":
    main()
