"""Subgroups, against identities and a saturated model by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

import surrofuse as sf
from surrofuse.effects.subgroups import joint_effects
from surrofuse.inference.variance_methods.bootstrap import estimate_resamples
from tests.helpers import ON_REGISTRY, PUBLISHED, frames, make_design, make_model, mild_design
from tests.survival_case import model as censored

ALL = ON_REGISTRY


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["plugin", "sandwich", "bootstrap"])
@pytest.mark.parametrize("kind", [*PUBLISHED, "censored"])
def test_the_effects_average_to_the_overall_one(kind, cov_type):
    model = censored(landmark=1) if kind == "censored" else make_model(kind, mild_design("binary"))
    fit = model.fit(cov_type, n_boot=30, seed=0)
    table = fit.subgroups("x > 0" if kind == "censored" else "site").table
    assert np.average(table["estimate"], weights=table["n_rct"]) == pytest.approx(fit.params["ate"])
    assert table["n_rct"].sum() == model.design.n_rct
    assert (table["se"] > 0.5 * fit.bse["ate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["plugin", "sandwich", "bootstrap"])
@pytest.mark.parametrize("kind", [*ALL, "learner"])
def test_one_level_is_the_whole_analysis(kind, cov_type):
    design = make_design(*(frame.assign(all="yes") for frame in frames("binary")))
    if kind == "learner":
        fit = make_model("dr", design, learners={"adjustment": Ridge()}, n_repeats=2).fit(seed=0)
    else:
        fit = make_model(kind, design).fit(cov_type, n_boot=30, seed=0)
    report = fit.subgroups("all")
    expected = [fit.params["ate"], fit.bse["ate"], *fit.conf_int().loc["ate"], 160]
    np.testing.assert_allclose(report.table.loc["yes"], expected, rtol=1e-6)
    assert np.isnan(report.pvalue)


@pytest.mark.parametrize("kind", ["ipw", "dr"])
def test_a_saturated_model_gives_separate_analyses(kind):
    data, options = frames(), {"cov_type": "sandwich", "small_sample": False}
    crossed = {"outcome": "y ~ site * (x1 + s)", "propensity": "t ~ site"}
    crossed |= {"selection": "g ~ site * (x1 + s)"} if kind == "dr" else {}
    report = make_model(kind, make_design(*data), **crossed).fit(**options).subgroups("site")
    for site, row in report.table.iterrows():
        design = make_design(*(frame[frame["site"] == site] for frame in data))
        alone = make_model(kind, design, x="x1", propensity="t ~ 1").fit(**options)
        assert row["estimate"] == pytest.approx(alone.params["ate"])
        # One holds the sources' sizes fixed, and the other the level's.
        assert row["se"] == pytest.approx(alone.bse["ate"], rel=1e-4)
    effects, weights = report.table["estimate"], report.table["se"] ** -2
    cochran = weights @ (effects - np.average(effects, weights=weights)) ** 2
    assert report.pvalue == pytest.approx(stats.chi2.sf(cochran, 2), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ALL)
def test_the_covariance_counts_the_shared_fits(kind):
    design = mild_design("binary")
    fit = make_model(kind, design).fit("sandwich", small_sample=False)
    analysis, flag = fit._analysis, design.data["flag"].to_numpy()
    variants = [analysis.within_subgroup(flag == level) for level in (0, 1)]

    def effects(weights):
        fits = [variant.splits[0] for variant in variants]
        draws = estimate_resamples(analysis.equation, analysis.splits[0], weights, fits)
        return np.array([each.means @ [1, -1] for each in draws])

    slopes = (effects(1 + 0.01 * np.eye(560)) - effects(1 - 0.01 * np.eye(560))) / 0.02
    for rows in (slice(160), slice(160, None)):
        slopes[:, rows] -= slopes[:, rows].mean(axis=1, keepdims=True)
    covariance = joint_effects(analysis, dict(enumerate(variants))).covariance
    np.testing.assert_allclose(covariance, slopes @ slopes.T, atol=2e-4 * covariance.max())


def test_tmle_targets_within_each_level():
    rct, obs = frames(n_rct=4000, n_obs=8000)
    obs["y"] += 2 * obs["flag"] * obs["t"]  # the outcome formula knows nothing of this
    report = make_model("tmle", make_design(rct, obs)).fit().subgroups("flag")
    assert (abs(report.table["estimate"] - [0.7, 2.7]) < 3 * report.table["se"]).all()
    assert report.pvalue < 1e-6
    assert "mean exchangeability must hold within" in " ".join(str(report).split())


def test_levels_keep_their_order_and_an_empty_arm_gets_nan():
    rct, obs = frames()
    rct.loc[(rct["site"] == "b") & (rct["t"] == 0), "site"] = "a"
    order = pd.CategoricalDtype(["c", "b", "a"])
    fit = make_model("dr", make_design(rct.astype({"site": order}), obs)).fit()
    cut = 0.5  # noqa: F841
    report = pickle.loads(pickle.dumps(fit)).subgroups(["site", "x1 >= cut"])
    table = report.table
    assert table.index.get_level_values("level").tolist() == ["c", "b", "a", False, True]
    assert table["estimate"].isna().tolist() == [False, True, False, False, False]
    assert (
        table.loc["site", "pvalue"].iloc[0] == report.pvalue["site"] == fit.subgroups("site").pvalue
    )
    assert "'b' of 'site' has 0 control trial rows" in " ".join(str(report).split())
    for text in (report.as_text(), report.as_html(), report.as_latex()):
        assert f"{table['estimate'].iloc[0]:.3f}" in text
    ax = report.plot()
    assert ax.get_yticklabels()[-1].get_text() == "Overall"
    ax.figure.canvas.draw()


def test_a_pickle_keeps_no_identifier():
    design = make_design(*(f.assign(name="patient " + f.index.astype(str)) for f in frames()))
    assert b"patient 17" not in pickle.dumps(make_model("ipw", design).fit())


@pytest.mark.parametrize(
    ("by", "pattern"),
    [
        ("s > 0", "a surrogate"),
        ("y > 0", "the outcome"),
        ("t", "the treatment"),
        ("x1", "continuous.*x1 >= .*pandas.cut"),
        ("sites", "Did you mean 'site'"),
        ("gap", "missing in every trial row"),
        (3, "a column's name"),
    ],
)
def test_refusals(by, pattern):
    design = make_design(*(f.assign(gap=np.nan) for f in frames()))
    with pytest.raises(sf.FusionError, match=pattern):
        make_model("dr", design).fit().subgroups(by)
