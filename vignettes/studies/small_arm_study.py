"""Measure the coverage of every estimator's default interval when one arm of the trial is small.

The allocation is 1:4 or 1:9, in either direction, by participant or by cluster. Run the script
again to resume an interrupted run.
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study

N_OBS = 600
MEAN_CLUSTER_SIZE = 10


@dataclass(frozen=True)
class Design:
    """A trial with a fixed number of treated units. The effect passes through the surrogate."""

    unit: str
    n_units: int
    share_treated: float
    n_covariates: int
    outcome: str = "continuous"

    @property
    def name(self):
        n_treated = round(self.share_treated * self.n_units)
        allocation = f"{n_treated} of {self.n_units} {self.unit}s treated"
        return f"{allocation}, {self.n_covariates} covariates, {self.outcome}"

    def study(self, rng, treatment, cluster):
        """Draw the covariates, the surrogate and the outcome for the given treatments."""
        size = len(treatment)
        columns = {f"x{j}": rng.normal(size=size) for j in range(self.n_covariates)}
        surrogate = treatment + columns["x0"] / 2 + rng.normal(size=size)
        if self.unit == "cluster":
            labels, positions = np.unique(cluster, return_inverse=True)
            surrogate += rng.normal(0, 0.7, len(labels))[positions]
        linear_predictor = surrogate + columns["x0"] - 0.5
        if self.outcome == "continuous":
            outcome = linear_predictor + rng.normal(size=size)
        else:
            outcome = 1.0 * (rng.random(size) < expit(linear_predictor))
        return columns | {"t": treatment, "s": surrogate, "y": outcome, "site": cluster}

    def generate(self, rng, n_rct, n_obs):
        """Draw the trial and the observational study. The clusters differ in size."""
        sizes = np.ones(self.n_units, dtype=int)
        if self.unit == "cluster":
            sizes += rng.poisson(rng.gamma(5, (MEAN_CLUSTER_SIZE - 1) / 5, self.n_units))
        unit = np.repeat(np.arange(self.n_units), sizes)
        treated = 1 * (unit < round(self.share_treated * self.n_units))
        trial = self.study(rng, treated, unit)
        del trial["y"]
        obs = self.study(rng, rng.integers(2, size=n_obs), self.n_units + np.arange(n_obs))
        return trial, obs

    @property
    def true_effect(self):
        if self.outcome == "continuous":
            return 1.0
        variance = 1.5**2 + 1 + 0.7**2 * (self.unit == "cluster")
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        spread = np.sqrt(variance) * nodes
        return np.average(expit(spread + 0.5) - expit(spread - 0.5), weights=weights)

    def scenario(self):
        cluster = "site" if self.unit == "cluster" else None
        return Scenario(self.name, self.generate, tau=self.true_effect, cluster=cluster)

    def estimators(self):
        """Give each estimator's class and keywords, with a fitted and a known propensity score."""
        covariates = " + ".join(f"x{j}" for j in range(self.n_covariates))
        outcome = {"outcome": f"y ~ s + {covariates}"}
        fitted = outcome | {"propensity": f"t ~ {covariates}"}
        known = outcome | {"propensity": self.share_treated}
        efficient = {"selection": "g ~ .", "surrogate_score": "t ~ ."}
        return {
            "TMLE, fitted": (sf.TMLE, fitted),
            "TMLE, known": (sf.TMLE, known),
            "DoublyRobust, fitted": (sf.DoublyRobust, fitted),
            "DoublyRobust, known": (sf.DoublyRobust, known),
            "IPW, fitted": (sf.IPW, fitted),
            "IPW, known": (sf.IPW, known | {"normalize": True}),
            "Index, fitted": (sf.SurrogateIndex, fitted),
            "Efficient index, fitted": (sf.SurrogateIndex, fitted | efficient),
        }


def designs():
    """List the designs. Each comes with the small arm treated, and with it as the control."""
    sizes = [
        ("participant", 100, 5, "continuous"),
        ("participant", 200, 2, "continuous"),
        ("participant", 200, 2, "binary"),
        ("participant", 400, 5, "continuous"),
        ("cluster", 50, 2, "continuous"),
    ]
    for (unit, n_units, n_covariates, outcome), share in itertools.product(
        sizes, [0.1, 0.2, 0.8, 0.9]
    ):
        yield Design(unit, n_units, share, n_covariates, outcome)


def share_warned(scenario, estimator, keywords, n_draws):
    """Return the share of fits that warn of their standard error."""
    warned = []
    for seed in range(n_draws):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimator(scenario.design(n_obs=N_OBS, seed=seed), **keywords).fit()
        warned.append(any(each.category is sf.InferenceWarning for each in caught))
    return np.mean(warned)


def measure(design, options):
    """Return one row of results for each estimator."""
    scenario = design.scenario()
    estimators = design.estimators()
    specifications = {
        name: Specification(estimator, **keywords)
        for name, (estimator, keywords) in estimators.items()
    }
    table = run_study(
        scenario,
        specifications,
        n_obs=N_OBS,
        n_rep=options.n_rep,
        seed=options.seed,
        progress=False,
    )
    table["warned"] = [
        share_warned(scenario, estimator, keywords, options.n_warned)
        for estimator, keywords in estimators.values()
    ]
    return table[["scenario", "estimator", "bias", "sd", "mean_se", "coverage", "warned", "failed"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("build") / "small_arms.csv")
    parser.add_argument("--n-rep", type=int, default=1000)
    parser.add_argument("--n-warned", type=int, default=40, help="draws used to count warnings")
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()

    options.output.parent.mkdir(parents=True, exist_ok=True)
    tables = [pd.read_csv(options.output)] if options.output.exists() else []
    done = {name for table in tables for name in table["scenario"]}
    for design in designs():
        if design.name not in done:
            tables.append(measure(design, options))
            pd.concat(tables).to_csv(options.output, index=False, float_format="%.4g")
    table = pd.concat(tables)
    coverage = table.pivot(index="scenario", columns="estimator", values="coverage")
    print((100 * coverage).round(1).to_string())


if __name__ == "__main__":
    main()
