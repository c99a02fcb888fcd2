"""`t_test` and `wald_test`, against the fit's own intervals, closed forms and statsmodels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

import surrofuse as sf
from tests.helpers import frames, make_design, make_model, silence

CASES = ["plain", "small arm", "clusters", "bootstrap", "trial", "pooled", "pooled small arm"]


@cache
def fit_case(case, seed=0):
    if case.startswith("pooled"):
        part = "small arm" if "small" in case else "plain"
        return sf.pool(fit_case(part, seed) for seed in range(4))
    rct, obs = frames(n_rct=24 if case == "small arm" else 400, follow=400, seed=seed)
    rct, obs = rct.assign(ward=rct.index % 12), obs.assign(ward=20 + obs.index % 30)
    design = make_design(rct, obs, cluster="ward" if case == "clusters" else None)
    options = {"n_boot": 20, "seed": 1} if case == "bootstrap" else {}
    with silence(sf.FusionWarning):
        return make_model("trial" if case == "trial" else "ipw", design).fit(**options)


@pytest.mark.parametrize("case", CASES)
def test_each_parameter_gets_the_fits_own_test_and_interval(case):
    fit = fit_case(case)
    together = fit.t_test(np.eye(3))
    assert isinstance(together, ContrastResults)
    np.testing.assert_allclose(together.summary_frame(alpha=0.1), fit.summary_frame(0.1))
    for name in fit.params.index:
        alone = fit.t_test(f"{name} = 0")
        np.testing.assert_allclose(alone.conf_int()[0], fit.conf_int().loc[name])
        np.testing.assert_allclose(alone.pvalue, fit.pvalues[name])
        np.testing.assert_allclose(fit.wald_test(name).pvalue, fit.pvalues[name])
        assert "Test for Constraints" in str(alone)


@pytest.mark.parametrize("case", ["plain", "small arm", "pooled small arm"])
def test_every_spelling_of_a_hypothesis_gets_the_same_answer(case):
    fit = fit_case(case)
    expected = fit.test(0.5)["pvalue"]
    for hypothesis in (
        "ate = 0.5",
        "mean_treated = mean_control + 0.5",
        "-3 * ate = -1.5",
        "0.1 * ate + 0.2 * mean_treated - 0.2 * mean_control = 0.15",
        {"ate": 0.5},
        ([0, 1, -1], 0.5),
        (pd.Series({"mean_control": 0, "mean_treated": 0, "ate": 1}), 0.5),
    ):
        np.testing.assert_allclose(fit.t_test(hypothesis).pvalue, expected)
        np.testing.assert_allclose(fit.wald_test(hypothesis).pvalue, expected)
    redundant = "ate = 0.5, mean_treated - mean_control = 0.5, ate = mean_treated - mean_control"
    np.testing.assert_allclose(fit.wald_test(redundant).pvalue, expected)


@pytest.mark.parametrize("case", ["plain", "clusters"])
def test_a_joint_test_counts_only_independent_equations(case):
    fit = fit_case(case)
    deviations = fit.params.to_numpy()[1:] - [0.7, 0.1]
    chi_square = deviations @ np.linalg.solve(fit.cov_params().iloc[1:, 1:], deviations)
    expected = stats.chi2.sf(chi_square, 2)
    if case == "clusters":
        expected = stats.f.sf(chi_square / 2, 2, 11)
    for hypothesis in (
        "mean_treated = 0.7, mean_control = 0.1",
        ["ate = 0.6", "mean_control = 0.1"],
        (np.eye(3), [0.6, 0.7, 0.1]),
    ):
        test = fit.wald_test(hypothesis)
        np.testing.assert_allclose(test.pvalue, expected)
        assert str(test).startswith("<F test" if case == "clusters" else "<Wald test (chi2)")


def test_pooled_hypotheses_follow_rubins_rules():
    pooled = fit_case("pooled")
    fits = [fit_case("plain", seed) for seed in range(4)]
    means = np.array([fit.params.to_numpy()[1:] for fit in fits])
    within = np.mean([fit.cov_params().iloc[1:, 1:] for fit in fits], axis=0)
    between = (1 + 1 / 4) * np.cov(means.T)

    contrast = np.array([1, -2])
    variance = contrast @ (within + between) @ contrast
    test = pooled.t_test("mean_treated = 2 * mean_control")
    assert test.sd[0] == pytest.approx(np.sqrt(variance))
    assert test.df_denom == pytest.approx(3 * (variance / (contrast @ between @ contrast)) ** 2)

    # This is the test D1 of Li, Raghunathan and Rubin, with t = k(m − 1) = 6.
    r = np.trace(np.linalg.solve(within, between)) / 2
    mean = means.mean(axis=0)
    joint = pooled.wald_test("mean_treated = mean_control = 0")
    assert joint.fvalue == pytest.approx(mean @ np.linalg.solve(within, mean) / (2 * (1 + r)))
    assert joint.df_denom == pytest.approx(4 + 2 * (1 + (1 - 2 / 6) / r) ** 2)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("ate = mean_treated - mean_control", "does not depend on the data"),
        ("ate = mean_treated - mean_control + 1", "does not depend on the data"),
        ("treated = 0", "ate, mean_treated and mean_control"),
        ("ate > 0", "one-sided"),
        ("mean_treated / mean_control = 1", "linear equations"),
        ([1, -1], "a column for each of the three"),
        ([np.nan, 0, 0], "missing or infinite"),
        ("", "cannot be used"),
        (None, "cannot be used"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested(hypothesis, message):
    fit = fit_case("plain")
    for test in (fit.t_test, fit.wald_test):
        with pytest.raises(sf.FusionError, match=message):
            test(hypothesis)


@pytest.mark.parametrize("equations", ["ate = 0, ate = 1", "ate = mean_treated = mean_control = 1"])
def test_contradictory_equations_can_only_be_tested_separately(equations):
    fit = fit_case("plain")
    with pytest.raises(sf.FusionError, match="contradicts itself"):
        fit.wald_test(equations)
    assert np.isfinite(fit.t_test(equations).pvalue).all()


@pytest.mark.parametrize("case", ["plain", "clusters"])
def test_wald_test_takes_the_keyword_scalar_as_statsmodels_does(case):
    number, array = (fit_case(case).wald_test("ate = 1", scalar=flag) for flag in (True, False))
    assert np.shape(number.statistic) == ()
    assert np.shape(array.statistic) == (1, 1)
    np.testing.assert_allclose(array.pvalue, number.pvalue)
