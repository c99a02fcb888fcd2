"""Measure TMLE(target_on="trial") at real sizes, beside registries that are wrong in many ways."""

import argparse
import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import surrofuse as sf

HORIZON = 3.0
FACTORS = {
    "outcome": ("continuous", "binary", "censored"),
    "terms": (3, 10, 20),
    "followed": (20, 50, 150),
    "following": ("at random", "by S", "by X"),
}
REGISTRIES = ("sound", "shuffled", "wrong in one arm", "another unit")


@dataclass(frozen=True)
class Design:
    """A trial of 400, or of 600 if 150 an arm are followed, beside a registry of 800.

    Following by S or by X has log odds of 0.8 for each SD, with opposite signs in the two arms, so
    that the arms' biases add up.
    """

    outcome: str
    terms: int
    followed: int
    following: str
    registry: str

    def mean(self, eta):
        risk = -np.expm1(-0.2 * HORIZON * np.exp(eta))
        return {"continuous": eta, "binary": special.expit(eta), "censored": risk}[self.outcome]

    @property
    def tau(self):
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        sd = np.sqrt(0.8**2 + (0.4 + 0.8 * 0.3) ** 2 + 0.3**2)
        one, zero = (self.mean(sd * nodes + 0.7 * t - 0.3) for t in (1, 0))
        return weights @ (one - zero) / weights.sum()

    def study(self, rng, n, trial):
        x, t = rng.normal(0.2 * (not trial), size=(n, self.terms - 1)), rng.integers(2, size=n)
        s = 0.5 * t + 0.3 * x[:, 0] + rng.normal(size=n)
        eta = (
            0.3 * t
            + 0.8 * s
            + 0.4 * x[:, 0]
            + 0.3 * x[:, 1:].mean(axis=1) * np.sqrt(x.shape[1] - 1)
        )
        fault = "sound" if trial else self.registry
        eta = eta - 0.3 + (fault == "wrong in one arm") * t * (0.5 - 1.2 * s - 0.6 * x[:, 0])
        eta = rng.permutation(eta) if fault == "shuffled" else eta
        unit = fault == "another unit"
        if self.outcome == "continuous":
            seen = {"y": (eta + 0.8 * rng.normal(size=n)) * (18 if unit else 1)}
        elif self.outcome == "binary":  # a risk has no unit, so its log odds are stretched
            seen = {"y": 1.0 * (rng.random(n) < special.expit(eta * (3 if unit else 1)))}
        else:
            event, end = rng.exponential(5 * np.exp(-eta)), rng.uniform(1, 12, n)
            seen = {
                "time": np.minimum(event, end) * (12 if unit else 1),
                "status": 1.0 * (event < end),
            }
        if trial:
            cause = {"at random": 0 * s, "by S": s - 0.5 * t, "by X": x[:, 0]}[self.following]
            odds = np.exp(0.8 * (2 * t - 1) * cause)
            share, scales = 2 * self.followed / n, np.geomspace(0.01, 10, 300)[:, None]
            chances = scales * odds / (1 + scales * odds)
            known = rng.random(n) < chances[np.abs(chances.mean(axis=1) - share).argmin()]
            seen = {name: np.where(known, values, np.nan) for name, values in seen.items()}
        return pd.DataFrame({f"x{j}": v for j, v in enumerate(x.T)} | {"t": t, "s": s} | seen)

    def model(self, rng):
        rct, obs = (
            self.study(rng, 600 if self.followed > 50 else 400, True),
            self.study(rng, 800, False),
        )
        right = " + ".join(["s", *(f"x{j}" for j in range(self.terms - 1))])
        options = {"outcome": f"y ~ {right}"}
        if self.outcome == "censored":
            options = {"outcome": f"Surv(time, status) ~ {right}", "horizon": HORIZON}
        design = sf.FusionDesign(rct, obs, treatment="t", surrogates="s")
        return sf.TMLE(design, propensity=0.5, target_on="trial", **options)


def designs():
    """Every mix of the four factors, with the registries dealt so that each meets every pair."""
    for places in itertools.product(range(3), repeat=4):
        values = [levels[k] for levels, k in zip(FACTORS.values(), places, strict=True)]
        yield Design(*values, REGISTRIES[np.dot(places, [1, 1, 1, 1]) % 4])


def attempt(model, tau):
    """One fit's error, interval and warnings, beside the trial's own answer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = model().fit()
        except sf.FusionError:
            return {"refused": 1.0}
    (low, high), alone = fit.conf_int().loc["ate"], fit.trial_only()
    covers = low < tau < high
    found = {"error": fit.params["ate"] - tau, "se": fit.bse["ate"], "covers": covers}
    found |= {"warns": bool(caught), "misses quietly": not covers and not caught, "refused": 0}
    return found | {"error alone": alone["estimate"] - tau}


def scored(design, seed, n_rep):
    draws = (np.random.default_rng([*seed, draw]) for draw in range(n_rep))
    rows = pd.DataFrame(
        [attempt(lambda r=r: design.model(r), design.tau) for r in draws], dtype=float
    )
    sd, rmse = rows["error"].std(), np.sqrt((rows[["error", "error alone"]] ** 2).mean())
    found = {"bias/sd": rows["error"].mean() / sd, "se/sd": rows["se"].mean() / sd}
    found["rmse/alone"] = rmse["error"] / rmse["error alone"]
    return (
        vars(design)
        | found
        | dict(100 * rows[["covers", "warns", "misses quietly", "refused"]].mean())
    )


@dataclass(frozen=True)
class Interim:
    """A trial with staggered entry, in which 18% can reach the horizon. Events come late."""

    n: int
    dropout: str
    registry: str

    def hazard(self, x, s, t):
        return 0.02 * np.exp(1.2 * s + 0.3 * x - 0.2 * t)

    @property
    def tau(self):
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        x, noise = np.ix_(nodes, nodes)
        one, zero = (-np.expm1(-self.hazard(x, noise - 0.4 * t, t) * HORIZON**3) for t in (1, 0))
        return weights @ (one - zero) @ weights / weights.sum() ** 2

    def study(self, rng, n, trial):
        x, t = rng.normal(size=n), rng.integers(2, size=n)
        s = rng.normal(size=n) - 0.4 * t
        seen_s = rng.permutation(s) if self.registry == "shuffled" and not trial else s
        event = (rng.exponential(size=n) / self.hazard(x, s, t)) ** (1 / 3)
        end = rng.uniform(0.3, 3.6 if trial else 12, n)
        if trial and self.dropout == "by S":
            end = np.minimum(rng.uniform(2, 6, n), rng.exponential(6 * np.exp(-t * s)))
        frame = {"x": x, "t": t, "s": seen_s, "time": np.minimum(event, end), "status": event < end}
        return pd.DataFrame(frame)

    def model(self, rng):
        frames = self.study(rng, self.n, True), self.study(rng, 1500, False)
        design = sf.FusionDesign(*frames, treatment="t", surrogates="s")
        options = {"outcome": "Surv(time, status) ~ x + s", "horizon": HORIZON, "propensity": 0.5}
        return sf.TMLE(design, target_on="trial", **options)


def interims():
    return itertools.starmap(Interim, itertools.product([600], ["none", "by S"], REGISTRIES[:2]))


if __name__ == "__main__":
    studies = {"grid": designs, "interim": interims}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--n-rep", type=int, default=400)
    parser.add_argument("--n-jobs", type=int, default=-1)
    given = parser.parse_args()
    jobs = (
        delayed(scored)(design, (given.seed, place), given.n_rep)
        for place, design in enumerate(studies[given.study]())
    )
    for place, row in enumerate(Parallel(given.n_jobs, return_as="generator")(jobs)):
        print(
            pd.DataFrame([row]).round(2).to_csv(index=False, header=not place), end="", flush=True
        )
