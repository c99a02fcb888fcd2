"""Measure imputing where an imputation that knew less than the analysis would go wrong.

Each design has a known effect. Values go missing completely at random (MCAR), and at random (MAR):
in the trial by a covariate and the arm, and in the registry by the outcome and the arm.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import surrofuse as sf


def people(rng, n, trial):
    return pd.DataFrame({"x": rng.normal(0 if trial else 0.3, 1, n), "t": rng.integers(2, size=n)})


def alike(rng, n, trial):
    d = people(rng, n, trial)
    d["s"] = d.t + d.x + rng.normal(size=n)
    d["s2"] = d.s + 0.3 * rng.normal(size=n)
    return d.assign(y=d.s + d.s2 + rng.normal(size=n))


def stratified(rng, n, trial):
    d, stratum = people(rng, n, trial), rng.integers(2, size=n)
    d["p"] = np.where(stratum, 0.75, 0.25)
    d["t"] = 1 * (rng.random(n) < d.p)
    d["s"] = d.t + 3 * stratum + rng.normal(size=n)
    return d.assign(y=d.s + d.x + rng.normal(size=n))


def logged(rng, n, trial):
    d = people(rng, n, trial)
    change = -0.5 * d.t + rng.normal(size=n) / 2
    return d.assign(base=np.exp(d.x), s=np.exp(d.x + change), y=2 * change + rng.normal(size=n))


def interacting(rng, n, trial):
    d = people(rng, n, trial)
    d["x"] += 0.5
    d["s"] = d.t + 0.5 * d.x + rng.normal(size=n)
    return d.assign(y=d.s + d.x + d.x * d.s + rng.normal(size=n))


def modified(rng, n, trial):
    d = people(rng, n, trial).assign(sex=rng.choice(["F", "M"], n))
    d["s"] = 2 * d.t * (d.sex == "F") + rng.normal(size=n)
    return d.assign(y=d.s + d.x + rng.normal(size=n))


def sites(rng, n, trial):
    d = people(rng, n, trial).assign(site=np.arange(n) % 40 if trial else 100 + np.arange(n))
    if trial:
        d["t"], d["x"] = d.site % 2, 0.8 * d.x + 0.6 * rng.normal(size=40)[d.site]
    d["s"] = d.t + 0.3 * d.x + rng.normal(size=n) + 0.7 * rng.normal(size=n + 100)[d.site]
    return d.assign(y=d.s + 0.3 * d.x + rng.normal(size=n) / 2)


def skewed(rng, n, trial):
    d = people(rng, n, trial)
    d["s"] = np.exp(0.5 * d.t + 0.5 * d.x + 0.7 * rng.normal(size=n))
    return d.assign(y=d.s + d.x + rng.normal(size=n))


def often_zero(rng, n, trial):
    d = people(rng, n, trial)
    d["s"] = (rng.random(n) < expit(d.t - 0.5)) * rng.gamma(2, 1, n)
    return d.assign(y=d.s + (d.s > 0) + d.x + rng.normal(size=n))


@dataclass(frozen=True)
class Design:
    """How a study is drawn and analysed, its true effect, and the columns that go missing."""

    draw: object
    terms: str
    truth: float
    blank: tuple = ("s",)
    roles: dict = field(default_factory=dict)
    propensity: object = 0.5


DESIGNS = {
    "alike": Design(alike, "x + s + s2", 2, ("s", "s2"), {"surrogates": ["s", "s2"]}),
    "stratified": Design(stratified, "x + s", 1, propensity="p"),
    "logged": Design(logged, "log(base) + log(s)", -1),
    "interaction": Design(interacting, "x * s", 1.5),
    "subgroup": Design(modified, "x + s", 2),
    "sites": Design(sites, "x + s", 1, roles={"cluster": "site"}),
    "skewed": Design(skewed, "x + s", np.expm1(0.5) * np.exp(0.37)),
    "often zero": Design(often_zero, "x + s + I(s > 0)", 3 * (expit(0.5) - expit(-0.5))),
}


def with_gaps(rng, name, d, trial, mechanism):
    """About 30% of the rows lose the design's columns; in a trial of sites, whole sites do."""
    cause = d.x if trial else (d.y - d.y.mean()) / d.y.std()
    lean = (mechanism == "MAR") * (2 * d.t - 1) * cause
    chance = rng.random(len(d))
    if name == "sites" and trial:
        lean, chance = lean.groupby(d.site).transform("mean"), chance[d.site]
    d = d.assign(**{c: d[c].mask(chance < expit(lean - 0.9)) for c in DESIGNS[name].blank})
    return d.drop(columns="y") if trial else d


def one_study(name, mechanism, seed, n_imputations):
    """The error and the interval's half-width, by imputing and by dropping."""
    design, rng, found = DESIGNS[name], np.random.default_rng(seed), {}
    sizes = ((400, True), (800, False))
    frames = [with_gaps(rng, name, design.draw(rng, *size), size[1], mechanism) for size in sizes]
    both = sf.FusionDesign(*frames, **{"treatment": "t", "surrogates": "s"} | design.roles)
    # subgroups() would impute afresh with the column, for the same numbers in twice the time.
    auxiliary = ["sex"] if name == "subgroup" else []
    imputing = {"n_imputations": n_imputations, "seed": rng, "auxiliary": auxiliary}
    for missing, how in (("impute", imputing), ("drop", {})):
        model = sf.TMLE(
            both, outcome=f"y ~ {design.terms}", propensity=design.propensity, missing=missing
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = model.fit(progress=False, **how)
            low, high = fit.conf_int().loc["ate"]
            if name == "subgroup":
                low, high = fit.subgroups("sex").table.loc["F", ["ci_lower", "ci_upper"]]
        found[missing] = (low + high) / 2 - design.truth, (high - low) / 2, len(caught) > 0
    return found


def measured(name, mechanism, given):
    key = [given.seed, list(DESIGNS).index(name), int(mechanism == "MAR")]
    studies = Parallel(given.n_jobs)(
        delayed(one_study)(name, mechanism, [*key, k], given.n_imputations)
        for k in range(given.n_rep)
    )
    table = {}
    for missing in ("impute", "drop"):
        error, half, warned = np.array([study[missing] for study in studies]).T
        table[name, mechanism, missing] = {
            "bias_over_sd": error.mean() / error.std(ddof=1),
            "rmse": np.sqrt(np.mean(error**2)),
            "width": 2 * half.mean(),
            "coverage": np.mean(np.abs(error) < half),
            "warned": warned.mean(),
        }
    return pd.DataFrame.from_dict(table, orient="index")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--n-rep", type=int, default=300)
    parser.add_argument("--n-imputations", type=int, default=5)
    parser.add_argument("--n-jobs", type=int, default=-1)
    given = parser.parse_args()
    for name in given.designs:
        table = pd.concat(measured(name, mechanism, given) for mechanism in ("MCAR", "MAR"))
        print(table.round(3).to_string(), flush=True)
