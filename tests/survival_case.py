"""The reference study with two causes and tied times, and each estimator on it."""

import pandas as pd

import surrofuse as sf
from tests.helpers import (
    ROOT,
)

ESTIMATORS = {"ipw": sf.IPW, "dr": sf.DoublyRobust, "tmle": sf.TMLE}

CASE = pd.read_csv(ROOT / "tests" / "reference" / "survival_case.csv")

OPTIONS = {"outcome": "Surv(time, status) ~ x + s", "propensity": "t ~ x", "horizon": 5}


def model(kind="dr", data=CASE, design=None, **options):
    stacked = sf.FusionDesign.from_stacked(data, treatment="t", surrogates="s", **design or {})
    any_event = {} if "cause" in options else {"outcome": "Surv(time, status > 0) ~ x + s"}
    return ESTIMATORS[kind](stacked, **OPTIONS | any_event | options)
