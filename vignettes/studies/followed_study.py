"""Measure by simulation: the trial's own outcomes, and a registry without the treatment."""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study

KINDS = ("continuous", "binary", "censored")
HORIZON = 3.0


@dataclass(frozen=True)
class World:
    """Two studies. Who is followed in the trial depends on S and T."""

    kind: str
    followed: float = 0.35
    direct: float = 0.3
    selected: bool = False
    """Whether the registry keeps treated rows with a high outcome, and controls with a low one."""
    shift: float = 0.0
    """What the registry adds to its treated rows' linear predictor."""
    controls_only: bool = False

    def index(self, x, s, t):
        return self.direct * t + 0.3 * x + 0.6 * s - 0.3

    def mean(self, eta):
        risk = 1 - np.exp(-0.2 * HORIZON * np.exp(eta))
        return {"continuous": eta, "binary": special.expit(eta), "censored": risk}[self.kind]

    def tau(self):
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        x, noise = np.ix_(nodes, nodes)
        one, zero = (self.mean(self.index(x, 0.5 * t + 0.4 * x + noise, t)) for t in (1, 0))
        return weights @ (one - zero) @ weights / weights.sum() ** 2

    def study(self, rng, n, trial):
        x, z = rng.normal(0 if trial else 0.2, size=(2, n))
        t = rng.integers(2, size=n) * (trial or not self.controls_only)
        s = 0.5 * t + 0.4 * x + rng.normal(0 if trial else 0.2, size=n)
        eta = self.index(x, s, t) + self.shift * t * (not trial)
        frame = pd.DataFrame({"x": x, "z": z, "t": t, "s": s})
        if self.kind == "censored":
            event, end = rng.exponential(5 * np.exp(-eta)), rng.uniform(0.5, 9, n)
            high = event < HORIZON
            outcome = {"time": np.minimum(event, end), "status": 1.0 * (event < end)}
        else:
            y = (
                eta + rng.normal(size=n)
                if self.kind == "continuous"
                else 1.0 * (rng.random(n) < special.expit(eta))
            )
            high, outcome = y > 0.25, {"y": y}
        if trial:
            seen = rng.random(n) < 2 * self.followed * special.expit(
                (0.8 * t - 0.4) * (s - 0.5 * t)
            )
            return frame.assign(**{name: np.where(seen, v, np.nan) for name, v in outcome.items()})
        kept = rng.random(n) < np.where((high == (t == 1)) | (not self.selected), 1, 0.4)
        return frame.assign(**outcome)[kept]

    def generate(self, rng, n_rct, n_obs):
        return self.study(rng, n_rct, True), self.study(rng, n_obs, False)

    def scenario(self):
        return Scenario(repr(self), self.generate, tau=self.tau())

    @property
    def options(self):
        if self.kind != "censored":
            return {"outcome": "y ~ x + z + s", "propensity": "t ~ x + z"}
        outcome = "Surv(time, status) ~ x + z + s"
        return {"outcome": outcome, "propensity": "t ~ x + z", "horizon": HORIZON}


def measured(world, estimators, n_rct, seed, n_rep):
    specified = {
        name: Specification(sf.TMLE, **world.options, **more) for name, more in estimators.items()
    }
    table = run_study(
        world.scenario(),
        specified,
        n_rct=n_rct,
        n_obs=800,
        n_rep=n_rep,
        seed=seed,
        n_jobs=-1,
        progress=False,
    ).set_index("estimator")
    table = table.assign(
        bias_over_sd=table["bias"] / table["sd"], se_over_sd=table["mean_se"] / table["sd"]
    )
    return table[["bias_over_sd", "rmse", "se_over_sd", "coverage", "failed"]]


def targeted(seed, n_rep):
    """Beside a registry that is selected on the outcome, by the followed rows in an arm."""
    tables = {}
    for kind in KINDS:
        for m in (25, 75):
            estimators = {"trial": {"target_on": "trial"}} | ({"obs": {}} if m == 75 else {})
            tables[kind, m] = measured(
                World(kind, m / 150, selected=True), estimators, 300, seed, n_rep
            )
    return pd.concat(tables)


def indirect(seed, n_rep):
    """A registry of controls alone, when there is no direct effect."""
    worlds = {kind: World(kind, 0, direct=0, controls_only=True) for kind in KINDS}
    options = {"no direct effect": {"direct_effect": False}}
    return pd.concat({k: measured(world, options, 300, seed, n_rep) for k, world in worlds.items()})


def each_draw(measure, world, seed, n_rep):
    scenario = world.scenario()

    def one(draw):
        warnings.simplefilter("ignore", sf.FusionWarning)
        design = scenario.design(300, 800, seed=np.random.default_rng([seed, draw]))
        return measure(lambda **more: sf.TMLE(design, **world.options, **more).fit(), scenario.tau)

    return pd.DataFrame(Parallel(-1)(map(delayed(one), range(n_rep))))


def direct(seed, n_rep):
    """With a direct effect of 0.3: the bias, and what is left of it under that very shift."""

    def errors(fit, tau):
        table = fit(direct_effect=False).sensitivity(treated=[0, 0.3])
        covers = table["ci_lower"][1] < tau < table["ci_upper"][1]
        return {
            "plain": table["estimate"][0] - tau,
            "shifted": table["estimate"][1] - tau,
            "covers": covers,
        }

    found = {k: each_draw(errors, World(k, 0, controls_only=True), seed, n_rep) for k in KINDS[:2]}
    return pd.concat({kind: table.agg(["mean", "std"]) for kind, table in found.items()})


def alarms(seed, n_rep):
    """How often AssumptionWarning is raised, beside a sound registry and a selected one."""

    def raised(fit, tau):
        return {"alarm": "AssumptionWarning" in sf.compare(fit()).frame["warnings"].iloc[0]}

    worlds = {(k, s): World(k, selected=s) for k in KINDS for s in (False, True)}
    return pd.Series(
        {
            key: each_draw(raised, w, seed, n_rep // (1 + 3 * key[1]))["alarm"].mean()
            for key, w in worlds.items()
        }
    )


def borrowing(seed, n_rep):
    """Coverage and length under each bound, where the registry's bias is 0 or is that bound."""
    bounds = [0, 0.1, 0.2, 0.4]

    def intervals(fit, tau):
        table = sf.borrow(fit(target_on="trial"), fit(), [*bounds, np.inf]).table
        length = table["ci_upper"] - table["ci_lower"]
        covers = table["ci_lower"].lt(tau) & table["ci_upper"].gt(tau)
        return pd.concat({"covers": covers, "length": length / length.iloc[-1]}).astype(float)

    found = {
        bias: each_draw(intervals, World("continuous", shift=bias), seed, n_rep) for bias in bounds
    }
    return pd.DataFrame({f"bias {bias}": table.mean() for bias, table in found.items()})


if __name__ == "__main__":
    studies = {study.__name__: study for study in (targeted, indirect, direct, alarms, borrowing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--n-rep", type=int, default=2000)
    given = parser.parse_args()
    print(studies[given.study](given.seed, given.n_rep).round(3).to_string())
