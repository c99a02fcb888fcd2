"""No absurd number without a warning, and no warning without a reason."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import Binomial, links

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, make_model, mild_design, silence


def said(model, **options):
    """The fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(**options)
    return fit, " ".join(str(warning.message) for warning in caught)


def notes(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.slow
def test_a_skewed_column_alone_is_seldom_a_warning():
    warned = 0
    for seed in range(40):
        rct, obs = (
            f.assign(x2=np.exp(f["x2"] / f["x2"].std())) for f in frames(seed=seed, n_rct=400)
        )
        warned += bool(said(make_model("ipw", make_design(rct, obs)))[1])
    assert warned <= 2


def test_a_far_row_is_judged_on_the_models_own_terms():
    rct, obs = (f.assign(x2=np.exp(f["x2"])) for f in frames())
    rct.loc[5, "x2"] = 999
    design = make_design(rct, obs)
    text = said(make_model("ipw", design, outcome="y ~ x2 + s", propensity=0.5))[1]
    assert "'x2' in 1 row (row 5 of design.data)" in text
    assert not said(make_model("ipw", design, outcome="y ~ log(x2) + s", propensity=0.5))[1]


def test_a_row_that_breaks_a_near_collinearity_is_found_by_its_leverage():
    rng = np.random.default_rng(0)
    rct, obs = (f.assign(x3=f["x1"] + 1e-4 * rng.normal(size=len(f))) for f in frames())
    rct.loc[5, "x3"] += 1
    text = said(make_model("ipw", make_design(rct, obs), outcome="y ~ x1 + x3 + s"))[1]
    assert "a combination of terms in 1 row (row 5 of" in text


def test_a_wild_fit_names_its_rows():
    rct, obs = frames()
    obs.loc[7, "y"] = 80
    assert (
        "variance comes from row 167 of design.data"
        in said(make_model("dr", make_design(rct, obs)))[1]
    )


def test_a_risk_difference_with_an_absurd_standard_error_is_called_unusable():
    rct, obs = frames("binary")
    obs["y"] = 1.0 * (obs["x1"] + obs["s"] > 0)
    rct.loc[:40, "s"] = -rct["x1"]
    model = make_model("ipw", make_design(rct, obs))
    plugin, text = said(model, cov_type="plugin")
    assert plugin.cov_type == "plugin"
    assert plugin.bse["ate"] > 1
    assert "unusable" in text
    default, text = said(model)
    assert default.cov_type == "sandwich"
    assert "unusable" not in text
    assert "sandwich standard error is used in place of the default plug-in" in notes(default)
    assert_same(default, said(model, cov_type="sandwich")[0])


def test_unnormalized_weights_far_from_zero_get_a_note():
    design = mild_design()
    raw, normalized = (
        make_model("ipw", design, y="I(y + 10)", propensity=0.5, normalize=flag).fit()
        for flag in (False, True)
    )
    assert f"by about {raw.bse['ate'] / normalized.bse['ate']:.1f}" in notes(raw)
    assert "normalize=True" not in notes(make_model("ipw", design, propensity=0.5).fit())


@pytest.mark.parametrize("discrete", [True, False])
def test_firth_is_not_advised_where_a_surrogate_determines_the_outcome(discrete):
    rct, obs = frames("binary")
    if discrete:
        rct, obs = (f.assign(s=1 * (f["s"] > 0.5)) for f in (rct, obs))
    obs["y"] = np.maximum(obs["y"], obs["s"]) if discrete else 1 * (obs["s"] > 0.5)
    text = said(make_model("dr", make_design(rct, obs)), n_boot=50, seed=0)[1]
    assert "'s' alone determines the outcome" in text
    assert "firth" not in text.lower()


def test_other_units_warn():
    rct, obs = frames()
    for change in ({"s": obs["s"] * 88.4}, {"x2": obs["x2"] * 18}):
        text = said(make_model("ipw", make_design(rct, obs.assign(**change))))[1]
        assert f"Column {next(iter(change))!r} has a standard deviation" in text


@pytest.mark.parametrize("code", [9, -1, 99])
def test_a_stray_code_in_a_binary_outcome_warns(code):
    rct, obs = frames("binary")
    obs.loc[:3, "y"] = code
    assert f"binary except for {code} in 4" in said(make_model("ipw", make_design(rct, obs)))[1]
    assert not said(make_model("ipw", mild_design("count")))[1]


def test_repeated_rows_warn_unless_they_are_clustered_or_discrete():
    rct, obs = frames()
    copies = [
        f.assign(id=f.index + 999 * k).loc[f.index.repeat(2)] for k, f in enumerate((rct, obs))
    ]
    text = said(make_model("ipw", make_design(*copies)))[1]
    assert "trial frame has 160 rows that repeat" in text
    assert "frame has 400 rows" in text
    assert not said(make_model("ipw", make_design(*copies, cluster="id")))[1]
    discrete = make_design(*frames("binary"), surrogates="flag")
    assert not said(sf.IPW(discrete, outcome="y ~ site + flag", propensity=0.5))[1]


def test_few_clusters_in_one_arm_warn():
    rct, obs = frames()
    rct["id"] = np.where(rct["t"] == 1, -1 - rct.index % 2, rct.index % 20)
    design = make_design(rct, obs.assign(id=obs.index + 99), cluster="id")
    assert "treated arm of the trial frame has only 2 clusters" in said(make_model("dr", design))[1]


def test_the_direct_effect_test_declines_with_too_few_clusters():
    rct, obs = (f.assign(id=f.index % 12, k=f.index // 12 % 13) for f in frames())
    model = make_model("ipw", make_design(rct, obs, cluster="id"), outcome="y ~ x1 + s + C(k)")
    test = model.fit().test_direct_effect()
    assert np.isnan(test.pvalue)
    assert "12 clusters" in str(test)
    assert 0 < test.table.loc["constant", "pvalue"] < 1


@pytest.mark.parametrize("link", [links.Identity(), links.Log()])
def test_a_shift_past_the_links_domain_is_nan(link):
    rct, obs = frames()
    obs["y"] = np.random.default_rng(0).random(400) < np.where(
        obs["t"], 0.8, 0.1 + 0.5 * obs["flag"]
    )
    model = make_model("ipw", make_design(rct, obs), x="flag", family=Binomial(link))
    with silence(sf.FusionWarning):
        fit = model.fit()
    assert fit.sensitivity([-0.05, 1])["estimate"].isna().tolist() == [False, True]
    points = fit.tipping_points()
    assert np.isnan(points.loc["control", "ci_upper"])
    assert fit.sensitivity(points.loc["treated", "estimate"])["estimate"][0] == pytest.approx(
        0, abs=1e-7
    )


def test_a_trial_size_with_unlimited_observational_rows():
    fit = make_model("dr", mild_design()).fit()
    answer = fit.trial_size(se=0.1, n_obs=np.inf)
    assert fit.forecast_se(answer.n_rct, np.inf) <= 0.1 < fit.forecast_se(answer.n_rct - 1, np.inf)
    assert "unlimited" in repr(answer)


def test_firths_results_describe_the_observed_outcome():
    design = mild_design("binary")
    model = make_model("dr", design, family="firth").fit().nuisance["outcome"]["treated"]
    y = design.data.query("g == 0 and t == 1")["y"]
    pd.testing.assert_series_equal(model.resid_response, y - model.fittedvalues, check_names=False)
