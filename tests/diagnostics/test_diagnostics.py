"""Overlap, sensitivity, the tests of the assumptions, planning and plots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy import stats
from statsmodels.genmod import families

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study
from tests.helpers import (
    ON_REGISTRY,
    OUTCOME,
    PUBLISHED,
    ROBUST,
    SELECTION,
    frames,
    generate,
    make_design,
    make_model,
    mild_design,
    silence,
)


def treated_odds(data):
    treated = data.query("t == 1")
    score = smf.glm(SELECTION, treated, family=families.Binomial()).fit().fittedvalues
    return (
        treated.query("g == 1"),
        treated.query("g == 0"),
        (score / (1 - score))[treated["g"] == 0],
    )


@pytest.mark.parametrize("kind", ["dr", "ipw"])
def test_overlap_against_plain_pandas(kind):
    design = mild_design()
    overlap = make_model(kind, design, propensity=0.5).fit().overlap()
    trial, obs, odds = treated_odds(design.data)
    weights = overlap.weights.loc["treated", "observational"]
    assert weights["ess"] == pytest.approx(odds.sum() ** 2 / (odds**2).sum())
    assert weights["largest_share"] == pytest.approx(odds.max() / odds.sum())
    assert overlap.weights.loc[("treated", "trial"), "ess"] == pytest.approx(len(trial))
    top = overlap.scores.loc[("selection", "treated", "observational"), "max"]
    assert top == pytest.approx(odds.max() / (1 + odds.max()))
    for name in ("x1", "x2", "s"):
        spread = np.sqrt((trial[name].var() + obs[name].var()) / 2)
        means = np.array([obs[name].mean(), np.average(obs[name], weights=odds)])
        expected = (trial[name].mean() - means) / spread
        np.testing.assert_allclose(overlap.balance.loc["treated", name], expected, rtol=1e-6)
        outside = (~trial[name].between(obs[name].min(), obs[name].max())).sum()
        assert overlap.outside.loc[("treated", name), "rows_outside"] == outside


@pytest.mark.parametrize("kind", PUBLISHED)
def test_saturated_weights_balance_exactly(kind):
    design = make_design(*frames(), surrogates="flag")
    formulas = {"outcome": "y ~ site * flag", "propensity": 0.5}
    formulas |= {"selection": "g ~ site * flag"} if kind in ("dr", "efficient") else {}
    formulas |= {"surrogate_score": "t ~ flag"} if kind == "efficient" else {}
    overlap = make_model(kind, design, **formulas).fit().overlap()
    assert overlap.balance["after"].abs().max() < 1e-7 < overlap.balance["before"].abs().max()
    assert "site = b" in str(overlap)
    assert "<table" in overlap._repr_html_()


def test_overlap_looks_both_ways_for_the_observational_population():
    design = mild_design()
    fit = make_model("dr", design, population="obs").fit()
    balance = fit.overlap().balance.loc["population"]
    assert list(balance.index) == ["x1", "x2"]
    assert (balance["after"].abs() < balance["before"].abs()).all()
    text = " ".join(str(fit.summary()).split())
    assert "Population: observational" in text
    assert "Assumptions 4 and 5" in text


def test_the_cap_is_reported():
    design = mild_design()
    fit = make_model("dr", design, weight_cap=0.6).fit()
    capped = fit.overlap().weights["capped"]
    assert capped["treated", "observational"] == (treated_odds(design.data)[2] > 0.6).sum() > 0
    note = f"capped at 0.6, which lowers the weight of {capped.sum()} obs"
    assert note in " ".join(str(fit.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["plugin", "sandwich", "bootstrap"])
@pytest.mark.parametrize("options", [{}, {"normalize": True}, {"population": "obs"}], ids=str)
def test_identity_link_moves_by_the_difference(cov_type, options):
    fit = make_model("dr", mild_design(), **options).fit(cov_type, n_boot=50)
    table = fit.sensitivity(treated=[-1, 0, 2], control=np.array([0, 0.5]), alpha=0.1)
    assert len(table) == 6
    moved = fit.params["ate"] + table["treated"] - table["control"]
    np.testing.assert_allclose(table["estimate"], moved, atol=1e-12)
    unshifted = table.query("treated == 0 and control == 0").iloc[0]
    np.testing.assert_allclose(unshifted[["ci_lower", "ci_upper"]], fit.conf_int(0.1).loc["ate"])
    if cov_type != "plugin" or not options.get("population"):
        np.testing.assert_allclose(table["se"], fit.bse["ate"], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ipw", "dr", "tmle"])
@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
def test_the_true_shift_undoes_a_breach(kind, outcome):
    breach, n = (0.9, -0.4), 20_000
    rct, obs = frames(outcome, n_rct=n, n_obs=n, breach=breach)
    followed, _ = frames(outcome, n_rct=50 * n, n_obs=9, seed=1, breach=breach, follow=50 * n)
    truth = followed.groupby("t")["y"].mean().diff()[1]
    fit = make_model(kind, make_design(rct, obs)).fit()
    row = fit.sensitivity(*breach).iloc[0]
    assert abs(row["estimate"] - truth) < 3 * row["se"]
    assert abs(fit.params["ate"] - truth) > 15 * fit.bse["ate"]


def test_tipping_points_in_closed_form():
    fit = make_model("dr", mild_design()).fit()
    limits = np.array([fit.params["ate"], *fit.conf_int(0.1).loc["ate"]])
    np.testing.assert_allclose(fit.tipping_points(0.1), [-limits, limits], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_tipping_points_of_a_binary_outcome(kind):
    fit = make_model(kind, mild_design("binary")).fit()
    points = fit.tipping_points()
    assert points.shape == (2, 3)
    assert points.notna().all(axis=None)
    if kind == "ipw":  # the treated mean, shifted by hand, falls to the control mean
        trial = mild_design("binary").data.query("g == 1 and t == 1")
        eta = fit.nuisance["outcome"]["treated"].predict(trial, which="linear")
        shifted = stats.logistic.cdf(eta + points.loc["treated", "estimate"])
        weighted = shifted / fit.nuisance["propensity"]["pooled"].predict(trial)
        assert weighted.sum() / 160 == pytest.approx(fit.params["mean_control"])
    for (arm, column), shift in points.stack().items():
        assert fit.sensitivity(**{arm: shift}).loc[0, column] == pytest.approx(0, abs=1e-7)


def test_omitted_covariates_equal_refits():
    design = mild_design()
    fit = make_model("dr", design, x="x1 * x2 + site").fit()
    table = fit.omit_covariates()
    without = {"outcome": "y ~ x2 + site + s", "selection": "g ~ x2 + site + s"}
    refit = make_model("dr", design, x="x1 * x2 + site", adjustment="~ x1 * x2 + site", **without)
    change = refit.fit().params["ate"] - fit.params["ate"]
    assert list(table.index) == ["x1", "x2", "site"]
    np.testing.assert_allclose(table.loc["x1"][1:], [change, change, -change], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_direct_effect_against_statsmodels(kind):
    design = mild_design(n_obs=4000, direct=0.08)
    table = make_model(kind, design).fit().test_direct_effect().table
    obs = design.data.query("g == 0")
    added = smf.ols(OUTCOME + " + t", obs).fit(cov_type="HC2")
    assert table.loc["constant", "estimate"] == pytest.approx(added.params["t"])
    assert table.loc["constant", "se"] == pytest.approx(added.bse["t"], rel=1e-3)
    crossed = smf.ols("y ~ t * (x1 + x2 + s)", obs).fit(cov_type="HC2")
    wald = crossed.wald_test("t, t:x1, t:x2, t:s", use_f=False, scalar=True).statistic
    np.testing.assert_allclose(table["statistic"], [added.tvalues["t"] ** 2, wald], rtol=0.05)
    assert table["df"].tolist() == [1, 4]


def rejections(n_rep, outcome, **options):
    """How often each of the two tests rejects."""
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(n_rep):
        design = make_design(*map(pd.DataFrame, generate(rng, outcome=outcome, **options)))
        with silence(sf.FusionWarning):
            fit = sf.IPW(design, outcome=OUTCOME, propensity=0.5).fit()
        pvalues.append([fit.test_direct_effect().pvalue, fit.test_exchangeability().pvalue])
    return (np.array(pvalues) < 0.05).sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "size"), [("gaussian", 0.6), ("binary", 1.2)])
def test_size_and_power(outcome, size):
    # With so many trial outcomes, ignoring the model's error would reject about 20% of nulls.
    sizes = {"n_rct": 300, "n_obs": 300, "follow": 300}
    assert max(rejections(100, outcome, direct=0, **sizes)) <= stats.binom.ppf(0.995, 100, 0.05)
    assert min(rejections(30, outcome, direct=size, breach=(size, 0), **sizes)) >= 21


def test_exchangeability_against_statsmodels():
    design = mild_design(follow=120, n_obs=2000)
    row = make_model("dr", design).fit().test_exchangeability().table.loc["treated"]
    treated = design.data.query("t == 1").dropna()
    model = smf.ols(OUTCOME, treated.query("g == 0")).fit(cov_type="HC3")
    known = treated.query("g == 1").assign(Intercept=1)
    gap, x = known["y"] - model.predict(known), known[model.params.index].mean()
    assert row["estimate"] == pytest.approx(gap.mean())
    assert row["se"] == pytest.approx(np.sqrt(gap.sem() ** 2 + x @ model.cov_params() @ x))


def test_tests_say_what_they_lack():
    rct, obs = frames(follow=4)
    fit = make_model("index", make_design(rct, obs.drop(columns="t"))).fit()
    with pytest.raises(sf.FusionError, match="Add the treatment"):
        fit.test_direct_effect()
    with pytest.raises(sf.FusionError, match="needs 3 rows"):
        fit.test_exchangeability()
    with pytest.raises(sf.FusionError, match="known in 0 trial rows"):
        make_model("ipw", mild_design()).fit().test_exchangeability()


def test_forecast_rescales_the_components():
    fit = make_model("ipw", mild_design()).fit()
    v1, v2, v_obs, _ = fit.variance_components
    expected = np.sqrt((v1 - v2) / np.array([50, 900]) + v_obs / 160 * 400 / 1000)
    np.testing.assert_allclose(fit.forecast_se(n_rct=[50, 900], n_obs=1000), expected)
    for cov_type in ("plugin", "sandwich", "bootstrap"):
        fit = make_model("dr", mild_design()).fit(cov_type, n_boot=50, seed=0)
        assert fit.forecast_se() == pytest.approx(fit.bse["ate"])


@pytest.mark.slow
def test_planning_against_simulation():
    pilot = make_model("dr", mild_design(n_rct=3000, n_obs=3000)).fit()
    n_rct = pilot.trial_size(0.35, n_obs=500).n_rct
    assert (
        pilot.power(0.35, n_rct=n_rct - 1, n_obs=500)
        < 0.8
        <= pilot.power(0.35, n_rct=n_rct, n_obs=500)
    )
    # The true effect is 0.7. An interval that misses 0.7 - 0.35 is a rejection at that distance.
    scenario, robust = (
        Scenario("mild", generate, tau=0.35),
        Specification(sf.DoublyRobust, **ROBUST),
    )
    row = run_study(scenario, {"dr": robust}, n_rct=n_rct, n_obs=500, n_rep=1000, seed=0).iloc[0]
    assert pilot.forecast_se(n_rct, 500) == pytest.approx(row["sd"], rel=0.1)
    assert 1 - row["coverage"] == pytest.approx(0.8, abs=0.06)


def test_the_observational_floor():
    fit = make_model("dr", mild_design()).fit()
    answer = fit.trial_size(se=0.05)
    assert answer.n_rct is None
    assert "No trial is large enough" in repr(answer)
    assert answer.floor == pytest.approx(fit.forecast_se(n_rct=np.inf))
    assert fit.trial_size(se=0.05, n_obs=answer.least_n_obs).n_rct > 0
    assert fit.trial_size(se=0.05, n_obs=answer.least_n_obs - 1).n_rct is None
    assert fit.power(0) == pytest.approx(0.05)
    assert fit.power(-0.3, alternative="smaller") == pytest.approx(
        fit.power(0.3, alternative="larger")
    )
    with pytest.raises(sf.FusionError, match="side that is tested"):
        fit.trial_size(-0.3, alternative="larger")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_plots_draw_on_the_given_axes(kind, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    fit = make_model(kind, mild_design("binary"), x="x1 + site").fit(n_boot=40, seed=0)
    plots = [fit.plot_overlap, fit.plot_balance, fit.plot_variance, fit.plot_bootstrap]
    plots += [lambda ax: fit.plot_sensitivity(ax, treated=[-1, 0, 1], control=[-1, 1])]
    plots += [lambda ax: fit.plot_overlap(ax, score="propensity"), sf.compare({"$a_": fit}).plot]
    figure, axes = pyplot.subplots(len(plots))
    for plot, ax in zip(plots, axes, strict=True):
        assert plot(ax=ax) is ax
        assert ax.get_xlabel()
        assert ax.has_data()
    figure.canvas.draw()
    assert pyplot.get_fignums() == [figure.number]
    widths = [bar.get_width() for bar in axes[2].patches]
    np.testing.assert_allclose(widths, fit.variance_components * [1, -1, 1, 1])
