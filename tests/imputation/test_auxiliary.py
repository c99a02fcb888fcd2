"""Auxiliary columns: their checks, and what they show about missing outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, silence

COMPLETE_RCT, OBS = frames(n_obs=1500)
RCT = COMPLETE_RCT.assign(s=COMPLETE_RCT["s"].mask(COMPLETE_RCT.index % 9 == 0))


def fit(obs, rct=RCT, outcome="y ~ x1 + x2 + s", **keywords):
    model = sf.TMLE(make_design(rct, obs), outcome=outcome, propensity=0.5, missing="impute")
    return model.fit(n_imputations=2, seed=1, **keywords)


def with_missing_outcomes(on_outcome, on_absence):
    """Add the auxiliary column `a`, with given effects on the outcome and on its absence."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=len(OBS))
    is_missing = rng.random(len(OBS)) < expit(on_absence * a + OBS["x1"] - 1)
    return OBS.assign(
        a=a, band=pd.qcut(a, 4, labels=list("abcd")), u=np.sqrt(a + 5) * rng.choice([-1, 1], len(a))
    ).assign(y=(OBS["y"] + on_outcome * a).mask(is_missing))


@pytest.mark.parametrize("column", ["a", "band", "u"])
def test_a_column_that_predicts_the_outcome_and_its_absence_gives_a_warning(column):
    with pytest.warns(sf.InputWarning, match=f"column '{column}' predicts both"):
        fit(with_missing_outcomes(1, 1), auxiliary=[column])


@pytest.mark.parametrize("effects", [(1, 0), (0, 1)])
def test_a_column_that_predicts_only_one_of_them_gives_no_warning(effects):
    found = fit(with_missing_outcomes(*effects), auxiliary=["a"])
    assert "predicts both" not in str(found.summary())


def test_an_auxiliary_column_obeys_the_limit_on_columns():
    obs = pd.concat([OBS] * 4, ignore_index=True)
    obs["practice"] = [f"p{k % 2500}" for k in obs.index]
    with pytest.raises(sf.FusionError, match="'practice' expands to as many as 2,500 columns"):
        fit(obs, auxiliary=["practice"])


@pytest.mark.parametrize("dtype", ["timestamp[ns][pyarrow]", "date32[pyarrow]"])
def test_arrow_dates_serve_as_numpy_dates_do(dtype):
    pytest.importorskip("pyarrow")
    dates = pd.Series(pd.date_range("2019-03-01", periods=len(OBS))).mask(OBS.index % 11 == 3)
    obs = OBS.assign(s=OBS["s"].mask(OBS.index % 8 == 0))
    expected = fit(obs.assign(entry=dates), auxiliary="entry")
    arrow_dates = dates.astype("timestamp[ns][pyarrow]").astype(dtype)
    assert_same(fit(obs.assign(entry=arrow_dates), auxiliary="entry"), expected)


def test_the_sizes_of_imputed_subgroups_add_up_to_the_trial():
    rct = COMPLETE_RCT.assign(x1=COMPLETE_RCT["x1"].mask(RCT.index % 4 == 0))
    with silence(sf.FusionWarning):
        table = fit(OBS, rct).subgroups("pd.cut(x1, [-99, -0.5, 0, 0.5, 99])").table
    assert table["n_rct"].sum() == len(RCT)


def test_a_tensor_product_of_an_incomplete_column_can_be_imputed():
    outcome = "y ~ x2 + te(cr(x1, df=3), cr(s, df=3))"
    with silence(sf.FusionWarning):
        imputed = fit(OBS, outcome=outcome)
        complete = fit(OBS, COMPLETE_RCT, outcome)
    assert abs(imputed.params["ate"] - complete.params["ate"]) < complete.bse["ate"]
