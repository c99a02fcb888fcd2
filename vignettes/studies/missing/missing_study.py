"""Measure by simulation how imputing and dropping fare, with values missing at random."""

import argparse

import numpy as np
import pandas as pd
from scipy import special

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study

STAGES = np.array(["early", "middle", "late"])


def patients(rng, n, trial):
    x, t = rng.normal(0 if trial else 0.2, size=n), rng.integers(2, size=n)
    stage = (x + rng.logistic(size=n) > np.array([[-0.5], [1.2]])).sum(axis=0)
    s = 0.6 * t + 0.5 * x + 0.2 * stage + rng.normal(size=n)
    return pd.DataFrame(
        {"x": x, "z": 0.5 * x + rng.normal(size=n), "stage": STAGES[stage], "t": t, "s": s}
    ), stage


def complete(kind, rng, n, trial):
    """The rows, and a score that is high where the outcome is."""
    rows, stage = patients(rng, n, trial)
    eta = 0.3 * rows.t + rows.s + 0.3 * rows.x + 0.4 * rows.z + 0.3 * stage - 0.8
    if kind == "continuous":
        rows["y"] = eta + rng.normal(size=n)
        return rows, rows.y / 2
    if kind == "binary":
        rows["y"] = 1 * (rng.random(n) < special.expit(eta))
        return rows, 2 * rows.y - 1
    early = rng.exponential(8 * np.exp(-0.3 * rows.x))
    rows["event"] = np.where(early < 1, early, 1 + rng.exponential(6 * np.exp(-0.6 * eta)))
    end = np.full(n, 1.0) if trial else rng.uniform(0.5, 12, n)
    rows["time"], rows["status"] = np.minimum(rows.event, end), 1 * (rows.event < end)
    rows["s"] = rows.s.where(rows.time >= 1)
    return rows, 2 * (rows.status * (rows.time < 4)) - 1


class Gaps:
    """About 25% of the surrogate is missing, and 10% of a covariate or a factor.

    In the registry that depends on the outcome and the arm, and in the trial on x and the arm.
    """

    def __init__(self, kind):
        self.kind = kind

    def __call__(self, rng, n_rct, n_obs):
        frames = []
        for n, trial in ((n_rct, True), (n_obs, False)):
            rows, score = complete(self.kind, rng, n, trial)
            lean = (2 * rows.t - 1) * (rows.x if trial else score)
            rows.loc[rng.random(n) < special.expit(lean - 1.3), "s"] = np.nan
            other = "stage" if self.kind == "binary" else "z"
            rows[other] = rows[other].mask(rng.random(n) < special.expit(0.5 * lean - 2.3))
            frames.append(rows.drop(columns=["event", *["y"] * trial], errors="ignore"))
        return frames

    def scenario(self):
        """The true effect is that of four million patients' own outcomes."""
        rows, _ = complete(self.kind, np.random.default_rng(0), 4_000_000, True)
        y = rows["y"] if "y" in rows else rows["event"] < 4
        tau = 0.9 if self.kind == "continuous" else y.groupby(rows.t).mean().diff().iloc[-1]
        return Scenario(self.kind, self, tau=tau)


def measured(kind, n_rep, seed):
    options = {"outcome": "y ~ x + z + stage + s", "propensity": "t ~ x"}
    if kind == "censored":
        options |= {
            "outcome": "Surv(time, status) ~ x + z + stage + s",
            "horizon": 4,
            "landmark": 1,
        }
    estimators = {
        "impute": Specification(sf.TMLE, missing="impute", n_imputations=5, **options),
        "drop": Specification(sf.TMLE, missing="drop", **options),
    }
    table = run_study(
        Gaps(kind).scenario(), estimators, n_rct=300, n_obs=800, n_rep=n_rep, seed=seed, n_jobs=-1
    )
    table = table.assign(
        bias_over_sd=table["bias"] / table["sd"], se_over_sd=table["mean_se"] / table["sd"]
    )
    return table.set_index("estimator")[
        ["bias_over_sd", "rmse", "se_over_sd", "coverage", "failed"]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--n-rep", type=int, default=1000)
    given = parser.parse_args()
    found = {
        kind: measured(kind, given.n_rep, given.seed)
        for kind in ("continuous", "binary", "censored")
    }
    print(pd.concat(found).round(3).to_string())
