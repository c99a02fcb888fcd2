"""The code that runs only on large data gives the answers of the code for small data."""

import re

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.combinations import thresholds
from tests.combinations.study import (
    COMBINATIONS,
    OBS,
    RCT,
    analyse,
    covering_imputation,
    draw,
    settings_of,
)
from tests.helpers import ROOT, make_design, silence

DATA = draw()
LISTED = {*thresholds.EXACT, *thresholds.INEXACT, *thresholds.NOT_LOWERED}


def test_every_listed_threshold_exists():
    assert [key for key in LISTED if not hasattr(thresholds.module_at(key[0]), key[1])] == []


def test_the_manual_lists_the_same_thresholds():
    page = (ROOT / "vignettes" / "manual" / "development" / "layout.rst").read_text(
        encoding="utf-8"
    )
    in_manual = set()
    for path, names in re.findall(r"\* - ``(\S+\.py)``\n +- (.+)", page):
        in_manual.update((path, name) for name in re.findall(r"``(\w+)``", names))
    assert in_manual == LISTED


def answers(case):
    """Fit a case, and return the tables of the questions that refit or vary its analyses."""
    result, estimates = analyse(case["estimator"], settings_of(case), DATA)
    tables = {"estimates": estimates}
    with silence(sf.FusionWarning):
        tables["exchangeability"] = result.test_exchangeability().table
        if case["estimator"] != "trial":
            tables["sensitivity"] = result.sensitivity([0, 0.2], [0, -0.1])
        if case["outcome"] in ("censored", "competing"):
            tables["curve"] = result.curve([3]).table
    return tables


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    covering_imputation(COMBINATIONS),
    ids=lambda case: " ".join(case.values()).replace(" -", ""),
)
def test_lowering_the_exact_thresholds_changes_no_answer(case, monkeypatch):
    expected = answers(case)
    thresholds.lower(monkeypatch, thresholds.EXACT)
    for question, table in answers(case).items():
        np.testing.assert_allclose(table, expected[question], 1e-5, 1e-8, err_msg=question)


def test_a_simulation_study_does_not_depend_on_its_batches(monkeypatch):
    def run_study():
        model = sf.simulation.Specification(sf.TMLE, outcome="y ~ x1 + x2 + s", propensity="t ~ x1")
        return sf.simulation.run_study(
            [1], {"TMLE": model}, n_rct=100, n_obs=400, n_rep=5, seed=1, progress=False
        )

    expected = run_study()
    thresholds.lower(monkeypatch, thresholds.EXACT)
    pd.testing.assert_frame_equal(run_study(), expected, rtol=1e-6)


def test_chains_in_several_stacks_give_distinct_and_similar_imputations(monkeypatch):
    design = make_design(RCT.assign(s=RCT.s.mask(RCT.u < 0.2)), OBS)
    model = sf.TMLE(design, outcome="y ~ x + s", propensity=0.5, missing="impute")
    expected = model.fit(n_imputations=8, seed=0)
    thresholds.lower(monkeypatch, thresholds.INEXACT)
    fit = model.fit(n_imputations=8, seed=0)
    assert len({fit.completed(k).data["s"].sum() for k in range(8)}) == 8
    assert abs(fit.params["ate"] - expected.params["ate"]) < expected.bse["ate"]
