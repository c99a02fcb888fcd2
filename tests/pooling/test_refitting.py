"""A large imputed fit keeps only a summary of each imputation, and fits it again on demand."""

import gc
import weakref

import pandas as pd
import pytest

import surrofuse as sf
from surrofuse.pooling import completed_fits
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import frames, make_design

INCOMPLETE_RCT = RCT.assign(x=RCT.x.mask(RCT.index < 20))


def treat_as_large(monkeypatch):
    """Make later fits keep only their first analysis, and the one that was last asked for."""
    monkeypatch.setattr(completed_fits, "MAX_STORED_CELLS", 0)
    monkeypatch.setattr(completed_fits, "MAX_CACHED_CELLS", 0)


def test_the_curve_of_a_large_fit_is_that_of_a_small_one(monkeypatch):
    model = censored(INCOMPLETE_RCT, OBS, missing="impute")
    small = model.fit(n_imputations=2, seed=0)
    treat_as_large(monkeypatch)
    large = model.fit(n_imputations=2, seed=0)
    pd.testing.assert_frame_equal(large.curve([2, 4]).table, small.curve([2, 4]).table)


def test_the_exchangeability_test_of_a_large_fit_is_that_of_a_small_one(monkeypatch):
    rct, obs = frames(follow=100)
    design = make_design(rct.assign(x1=rct.x1.mask(rct.index < 20)), obs)
    model = sf.TMLE(
        design, outcome="y ~ x1 + x2 + s", propensity=0.5, target_on="trial", missing="impute"
    )
    small = model.fit(n_imputations=2, seed=0)
    treat_as_large(monkeypatch)
    large = model.fit(n_imputations=2, seed=0)
    expected = small.test_exchangeability().table
    pd.testing.assert_frame_equal(large.test_exchangeability().table, expected)


@pytest.mark.slow
def test_no_question_holds_all_the_analyses_at_once(monkeypatch):
    treat_as_large(monkeypatch)
    model = censored(INCOMPLETE_RCT, OBS, missing="impute", measure="rmst")
    fit = model.fit(n_imputations=5, seed=0)
    refit = completed_fits.CompletedFits.refit
    references = []

    def count_and_refit(self, k):
        if sum(reference() is not None for reference in references) > 1:
            gc.collect()
        assert sum(reference() is not None for reference in references) <= 1
        analysis = refit(self, k)
        references.append(weakref.ref(analysis.splits[0]))
        return analysis

    monkeypatch.setattr(completed_fits.CompletedFits, "refit", count_and_refit)
    fit.curve([2, 4])
    fit.sensitivity([0.1])
    fit.hazard_ratio()
    fit.overlap()
    sf.borrow(fit, fit, max_bias=0)
    assert len(references) == 5 * 4


def fit_with_a_threshold(setting):
    """Fit a model whose formula calls a function that reads `setting`."""

    def responded(s):
        return 1.0 * (s > setting["threshold"])

    rct, obs = frames()
    design = make_design(rct.assign(x1=rct.x1.mask(rct.index < 20)), obs)
    model = sf.TMLE(design, outcome="y ~ x1 + responded(s)", propensity=0.5, missing="impute")
    return model.fit(n_imputations=2, seed=0)


def test_a_refit_with_a_changed_function_raises_an_error(monkeypatch):
    treat_as_large(monkeypatch)
    setting = {"threshold": 0.5}
    fit = fit_with_a_threshold(setting)
    setting["threshold"] = -0.5
    for question in (lambda: fit.sensitivity([0, 1]), fit.tipping_points, fit.overlap):
        with pytest.raises(sf.FusionError, match="may have changed since fit"):
            question()
    setting["threshold"] = 0.5
    assert fit.sensitivity([0])["estimate"].iloc[0] == pytest.approx(fit.params["ate"])


def test_imputing_again_for_subgroups_notices_a_changed_function():
    setting = {"threshold": 0.5}
    fit = fit_with_a_threshold(setting)
    setting["threshold"] = -0.5
    with pytest.raises(sf.FusionError, match="may have changed since fit"):
        fit.subgroups("site")
