"""Measure by simulation: censored outcomes, their band and grid, subgroups and sampling weights."""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from statsmodels.duration.hazard_regression import PHReg

import surrofuse as sf
from surrofuse.problem import follow_up
from surrofuse.simulation import Scenario, Specification, censored_scenario, run_study
from surrofuse.simulation.time_to_event import CensoredProcess

SEED = 2026
ESTIMATORS = {"IPW": sf.IPW, "DoublyRobust": sf.DoublyRobust, "TMLE": sf.TMLE}
CENSORED = {"outcome": "Surv(time, status) ~ x + s", "propensity": "t ~ x", "horizon": 5}
PLAIN = {"outcome": "y ~ x + sex + s", "propensity": "t ~ x + sex"}


def measured(scenario, options, n_rep, n_rct=300, n_obs=800):
    estimators = {name: Specification(each, **options) for name, each in ESTIMATORS.items()}
    sizes = {"n_rct": n_rct, "n_obs": n_obs, "n_rep": n_rep}
    table = run_study(scenario, estimators, seed=SEED, n_jobs=-1, **sizes)
    table = table.assign(
        bias_over_sd=table["bias"] / table["sd"], se_over_sd=table["mean_se"] / table["sd"]
    )
    return table.set_index("estimator")[
        ["bias_over_sd", "rmse", "se_over_sd", "coverage", "failed"]
    ]


def censored(n_rep=1000):
    tables = {}
    for measure, landmark in (("risk", None), ("risk", 1), ("rmst", None), ("rmst", 1)):
        scenario = censored_scenario(measure, landmark=bool(landmark))
        options = CENSORED | {"measure": measure, "landmark": landmark}
        tables[f"{measure}, landmark {landmark}"] = measured(scenario, options, n_rep)
    tables["risk, wrong event models"] = measured(censored_scenario(curved=True), CENSORED, n_rep)
    return pd.concat(tables)


def band(n_rep=500):
    """How often the band covers the effect at all five times."""
    times, model = np.arange(1.0, 6), CensoredProcess(landmark=False, curved=False)
    truth = [model.true_mean(1, "risk", time) - model.true_mean(0, "risk", time) for time in times]

    def covers(draw):
        warnings.simplefilter("ignore", sf.FusionWarning)
        design = censored_scenario().design(300, 800, seed=SEED + draw)
        table = sf.TMLE(design, **CENSORED).fit(progress=False).curve(times).table
        return {
            k: table[f"{k}_lower"].le(truth).all() & table[f"{k}_upper"].ge(truth).all()
            for k in ("band", "ci")
        }

    return pd.DataFrame(Parallel(-1)(map(delayed(covers), range(n_rep)))).mean()


def proportional(rng, n_rct, n_obs):
    """The hazard ratio is exp(−0.5) at all times. The surrogate is a noisy sign of the event."""
    frames = []
    for n in (n_rct, n_obs):
        x, t = rng.normal(size=n), rng.integers(2, size=n)
        event, end = rng.exponential(5 * np.exp(0.5 * t)), rng.uniform(0, 12, n)
        columns = {"x": x, "t": t, "s": np.log(event) + 2 * rng.normal(size=n)}
        frames.append(
            pd.DataFrame(columns | {"time": np.minimum(event, end), "status": 1 * (event < end)})
        )
    return frames


def hazards(n_rep=1000):
    """The log hazard ratio, beside Cox's on the whole trial, whose outcomes the fit never sees."""

    def one(draw):
        warnings.simplefilter("ignore", sf.FusionWarning)
        rct, obs = proportional(np.random.default_rng([SEED, draw]), 600, 1200)
        design = sf.FusionDesign(rct[["x", "t", "s"]], obs, treatment="t", surrogates="s")
        ratio = sf.TMLE(design, **CENSORED).fit(progress=False).hazard_ratio()
        cox = PHReg(rct["time"], rct[["t"]], rct["status"]).fit().params[0]
        covers = ratio["ci_lower"] < np.exp(-0.5) < ratio["ci_upper"]
        return {"fused": np.log(ratio["estimate"]), "PHReg": cox, "coverage": 1.0 * covers}

    return pd.DataFrame(Parallel(-1)(map(delayed(one), range(n_rep)))).agg(["mean", "std"])


HARD = {
    "small arm": {"treated": 0.03, "control": 0.6},
    "early exits": {"early": 0.9},
    "strong covariates": {"slope": 1.5},
    "rare events": {"rate": 0.005},
    "competing events": {"competing": 0.25, "rate": 0.03},
}


def hard_design(n, treated=0.5, rate=0.15, control=None, slope=0.4, early=0, competing=1e-9):
    """A trial so large that the observational study's own error decides the standard error."""
    rng = np.random.default_rng(SEED)

    def study(size, share):
        t = 1 * (rng.random(size) < share)
        return pd.DataFrame({"x": rng.normal(size=size), "t": t, "s": rng.normal(0.5 * t)})

    rct, obs = study(5 * n, 0.5), study(n, treated)
    hazard = np.where(obs["t"], rate, control or rate) * np.exp(slope * (obs["x"] - obs["s"]))
    left = rng.exponential(8 * np.exp(slope / 2 * obs["s"]))
    left = np.where(rng.random(n) < early, rng.uniform(0, 0.1, n), left)
    times = np.c_[
        left, rng.exponential(1 / hazard), rng.exponential(np.exp(-slope * obs["x"]) / competing)
    ]
    obs = obs.assign(time=np.ceil(365 * times.min(axis=1)), status=times.argmin(axis=1))
    return sf.FusionDesign(rct, obs, treatment="t", surrogates="s")


def grid_moves(estimator, measure, n, **case):
    """The largest move from the exact times in days to the coarser grid, in standard errors."""
    options = CENSORED | {"horizon": 1825, "cause": 1, "measure": measure}
    design, usual, fits = hard_design(n, **case), follow_up.MAX_CELLS, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sf.FusionWarning)
        for follow_up.MAX_CELLS in (np.inf, 0):
            fits.append(estimator(design, **options).fit(progress=False))
    follow_up.MAX_CELLS, (exact, coarse) = usual, fits
    return {
        "estimate": (abs(coarse.params - exact.params) / exact.bse).max(),
        "se": abs(coarse.bse / exact.bse - 1).max(),
    }


def grid(n=100_000):
    keys = list(itertools.product(HARD, ("IPW", "TMLE"), ("risk", "rmtl")))
    moves = (
        delayed(grid_moves)(ESTIMATORS[name], measure, n, **HARD[case])
        for case, name, measure in keys
    )
    return pd.DataFrame(Parallel(-1)(moves), pd.MultiIndex.from_tuples(keys))


def patients(rng, n_rct, n_obs):
    """The effect is 0.7 in both sexes."""
    frames = []
    for n, trial in ((n_rct, True), (n_obs, False)):
        (x, u), sex = rng.normal(0 if trial else 0.2, size=(2, n)), 1 * (rng.random(n) < 0.4)
        t = 1 * (rng.random(n) < (0.5 if trial else special.expit(0.5 * u + 0.3 * x)))
        s = 0.6 * t + 0.4 * x + 0.6 * u + 0.7 * rng.normal(size=n)
        y = 0.4 * t + 0.5 * s + 0.4 * x - 0.3 * sex + rng.normal(size=n)
        frames.append(pd.DataFrame({"x": x, "sex": sex, "t": t, "s": s, "y": y}))
    return frames[0].drop(columns="y"), frames[1]


def subgroups(n_rep=2000):
    scenario = Scenario("patients", patients, tau=0.7)

    def one(draw):
        warnings.simplefilter("ignore", sf.FusionWarning)
        design, found = scenario.design(300, 800, seed=SEED + draw), {}
        for name, estimator in ESTIMATORS.items():
            report = estimator(design, **PLAIN).fit().subgroups("sex")
            covered = report.table["ci_lower"].le(0.7) & report.table["ci_upper"].ge(0.7)
            found |= {(name, f"coverage, level {level}"): flag for level, flag in covered.items()}
            found[name, "size of the test"] = report.pvalue < 0.05
        return pd.Series(found)

    return pd.DataFrame(Parallel(-1)(map(delayed(one), range(n_rep)))).mean().unstack()


def oversampled(rng, n_rct, n_obs):
    """Treated rows with a high outcome, and controls with a low one, are 4 times as likely kept."""
    rct, obs = patients(rng, n_rct, 2 * n_obs)
    chance = np.where((obs["y"] > 0.5) == (obs["t"] == 1), 0.8, 0.2)
    return rct, obs.assign(w=1 / chance)[rng.random(len(obs)) < chance]


def weights(n_rep=2000):
    scenarios = {
        str(w): Scenario("oversampled", oversampled, tau=0.7, weights=w) for w in ("w", None)
    }
    return pd.concat({name: measured(each, PLAIN, n_rep) for name, each in scenarios.items()})


if __name__ == "__main__":
    studies = {
        study.__name__: study for study in (censored, band, hazards, grid, subgroups, weights)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    print(studies[parser.parse_args().study]().round(3).to_string())
