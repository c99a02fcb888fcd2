"""Hide a finished trial's outcomes, and see what each answer would have said, over many splits."""

import argparse
import warnings

import cancer
import numpy as np
import pandas as pd

import surrofuse as sf

COLON = {
    "outcome": "Surv(years, status) ~ age + sex + obstruct + node4 + recurred",
    "propensity": 0.5,
    "horizon": 5,
    "landmark": 0.5,
}


def colon_split(patients, seed):
    """The registry is the levamisole arm, which fared as observation did, and so never saw 5-FU.

    A random half of the trial is followed to the end, and the rest to the landmark.
    """
    trial = patients[patients["rx"] != "Lev"]
    early = np.random.default_rng(seed).random(len(trial)) < 0.5
    trial = pd.concat([trial[early], cancer.stopped(trial[~early], COLON["landmark"])])
    registry = patients[patients["rx"] == "Lev"].drop(columns="rx")
    return sf.FusionDesign(
        trial, registry, treatment="rx", treated="Lev+5FU", surrogates="recurred"
    )


def new_drug(n_splits):
    patients, found = cancer.colon(COLON["landmark"]), []
    trial = patients[patients["rx"] != "Lev"]
    truth = cancer.kaplan_meier(trial, trial["rx"] != "Obs", 5)
    for seed in range(n_splits):
        design = colon_split(patients, seed)
        assumed = sf.TMLE(design, direct_effect=False, **COLON).fit()
        corrected = sf.TMLE(design, target_on="trial", **COLON).fit()
        gap = assumed.test_exchangeability().table.loc["difference"]
        row = {
            "gap, as a hazard ratio": np.exp(gap["estimate"]),
            "gap at p < 0.05": gap["pvalue"] < 0.05,
            "gap at p < 0.01": gap["pvalue"] < 0.01,
        }
        for name, fit in {"no direct effect": assumed, "on the trial": corrected}.items():
            low, high = fit.conf_int().loc["ate"]
            row |= {
                name: fit.params["ate"],
                f"{name}: SE": fit.bse["ate"],
                f"{name}: covers it": low < truth[0] < high,
            }
        found.append(row)
    print(f"The whole trial's Kaplan-Meier difference: {truth[0]:.3f} (SE {truth[1]:.3f})")
    return pd.DataFrame(found).mean()


def halves(patients, seed):
    """A random half as a trial that has run for three years, and the rest as the other study."""
    patients = patients.query("rx != 'Lev'").replace({"rx": {"Obs": "observation"}})
    half = np.random.default_rng(seed).random(len(patients)) < 0.5
    frames = cancer.stopped(patients[half], 3), patients[~half]
    return sf.FusionDesign(*frames, treatment="rx", treated="Lev+5FU", surrogates="recurred")


def false_alarms(n_splits):
    """The halves are alike, so every AssumptionWarning is false."""
    patients = cancer.colon(COLON["landmark"])
    fits = (sf.TMLE(halves(patients, seed), **COLON).fit() for seed in range(n_splits))
    return pd.Series({"alarms": np.mean(["AssumptionWarning" in str(f.summary()) for f in fits])})


if __name__ == "__main__":
    studies = {study.__name__: study for study in (new_drug, false_alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--n-splits", type=int, default=200)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sf.FusionWarning)
    print(studies[given.study](given.n_splits).round(3).to_string())
