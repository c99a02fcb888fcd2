"""The evidence on the surrogates, against plain statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from statsmodels.stats.weightstats import CompareMeans

import surrofuse as sf
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import KINDS, frames, frames_for, make_design, make_model, silence, words

EFFECT = ["estimate", "se", "ci_lower", "ci_upper", "pvalue"]


def welch(values, t, alpha=0.05):
    """Welch's test from statsmodels, in the columns of the table."""
    treated, control = (values[t == arm].dropna().astype(float) for arm in (1, 0))
    test = CompareMeans.from_data(treated, control)
    return [
        treated.mean(),
        control.mean(),
        treated.mean() - control.mean(),
        test.std_meandiff_separatevar,
        *test.tconfint_diff(alpha, usevar="unequal"),
        test.ttest_ind(usevar="unequal")[1],
        len(treated) + len(control),
    ]


def adjusted_r_squared(obs, *formulas):
    weights = obs.get("w", 1.0)
    return [smf.wls(formula, obs, weights=weights).fit().rsquared_adj for formula in formulas]


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_welchs_test_and_the_adjusted_r_squared(kind):
    rct, obs = frames_for(kind)
    evidence = make_model(kind, make_design(rct, obs)).fit().surrogate_effects(0.1)
    assert list(evidence.table) == ["mean_treated", "mean_control", *EFFECT, "n_rct"]
    np.testing.assert_allclose(evidence.table.loc["s"], welch(rct.s, rct.t, 0.1))

    by_arm = "" if kind in ("index", "efficient", "indirect") else "t * "
    expected = adjusted_r_squared(obs, f"y ~ {by_arm}(x1 + x2)", f"y ~ {by_arm}(x1 + x2 + s)")
    assert list(evidence.explained.index) == ["without_surrogates", "with_surrogates"]
    np.testing.assert_allclose(evidence.explained, expected)
    assert "does not establish mean exchangeability" in words(evidence)
    assert str(evidence).isascii()


def test_a_formula_without_an_intercept_keeps_every_covariate():
    rct, obs = (frame.assign(site=np.arange(len(frame)) % 3) for frame in frames())
    model = sf.DoublyRobust(
        make_design(rct, obs), outcome="y ~ 0 + C(site) + s + x1 + x2", propensity="t ~ x1"
    )
    expected = adjusted_r_squared(
        obs, "y ~ t * (C(site) + x1 + x2)", "y ~ t * (C(site) + x1 + x2 + s)"
    )
    np.testing.assert_allclose(model.fit().surrogate_effects().explained, expected)


def test_categorical_transformed_and_unused_surrogates():
    rct, obs = (
        frame.assign(
            s=np.exp(frame.s),
            grade=pd.cut(frame.s, [-9, 0, 1, 9], labels=["low", "middle", "high"]),
            same=0.1,
        )
        for frame in frames()
    )
    design = make_design(rct, obs, surrogates=["s", "grade", "flag", "site", "same"])
    outcome = "y ~ t + x1 * log(s) + grade + C(flag)"
    evidence = sf.IPW(design, outcome=outcome, propensity=0.5).fit().surrogate_effects()
    table = evidence.table
    assert list(table.index[:4]) == ["s", "grade = low", "grade = middle", "grade = high"]
    assert list(table.index[4:]) == [
        "flag = 0",
        "flag = 1",
        *(f"site = {k}" for k in "abc"),
        "same",
    ]
    np.testing.assert_allclose(table.loc["s"], welch(rct.s, rct.t))
    np.testing.assert_allclose(table.loc["grade = high"], welch(rct.grade == "high", rct.t))
    assert table.loc["same", EFFECT[1:]].isna().all()
    assert "no standard error for 'same'" in words(evidence)
    assert "does not use 'site', 'same'" in words(evidence)
    expected = adjusted_r_squared(obs, "y ~ t + x1", outcome.replace("log", "np.log"))
    np.testing.assert_allclose(evidence.explained, expected)


@pytest.mark.parametrize("propensity", ["p", "t ~ flag"])
@pytest.mark.parametrize("roles", [{}, {"weights": "w", "cluster": "ward"}])
def test_the_arms_are_compared_as_trial_only_compares_them(roles, propensity):
    rct, obs = frames(n_rct=400)
    rct["p"] = 0.25 + 0.5 * rct.flag
    rct["t"] = 1 * (np.random.default_rng(1).random(400) < rct.p)
    rct = rct.assign(w=1 + rct.index % 3, ward=rct.index // 4, x1=rct.x1.mask(rct.index < 30))
    obs = obs.assign(w=1 + obs.index % 2, ward=-1 - obs.index.to_numpy())

    def fit(trial):
        design = make_design(trial, obs, **roles)
        with silence(sf.FusionWarning):
            return make_model("ipw", design, propensity=propensity, missing="drop").fit()

    # The first trial has no outcomes, and its rows without x1 must still be compared.
    evidence = fit(rct).surrogate_effects()
    expected = fit(rct.assign(y=rct.s)).trial_only()
    np.testing.assert_allclose(evidence.table.loc["s", EFFECT], expected)
    assert evidence.table.loc["s", "n_rct"] == 400
    assert "probability of each participant's arm" in words(evidence)
    study = obs if roles else obs.drop(columns="w")
    np.testing.assert_allclose(
        evidence.explained.iloc[1], adjusted_r_squared(study, "y ~ t * (x1 + x2 + s)")
    )


def test_missing_values_other_arms_repeated_labels_and_pickling():
    rct, obs = frames()
    rct = rct.assign(s=rct.s.mask(rct.index < 12), x1=rct.x1.mask(rct.index > 150))
    third_arm = rct[:40].assign(t=2, s=50.0)
    stacked = pd.concat([third_arm.assign(g=1), rct.assign(g=1), obs.assign(g=0)])
    stacked.index = stacked.index % 7
    design = sf.FusionDesign.from_stacked(
        stacked, treatment="t", surrogates="s", treated=1, control=0
    )
    fit = make_model("dr", design, missing="drop").fit()
    evidence = fit.surrogate_effects()
    np.testing.assert_allclose(evidence.table.loc["s"], welch(rct.s, rct.t))
    assert "missing: 's' in 12 rows" in words(evidence)
    assert str(pickle.loads(pickle.dumps(fit)).surrogate_effects()) == str(evidence)


def test_a_note_counts_the_dropped_rows_that_a_pickle_cannot_restore():
    rct, obs = (frame.assign(ward=frame.index // 3) for frame in frames())
    design = make_design(rct.assign(x1=rct.x1.mask(rct.index < 9)), obs, cluster="ward")
    fit = make_model("ipw", design, missing="drop").fit()
    assert "the fit dropped" not in words(fit.surrogate_effects())
    copy = pickle.loads(pickle.dumps(fit))
    assert "excludes 9 rows that the fit dropped" in words(copy.surrogate_effects())


@pytest.mark.parametrize(
    ("outcome", "family"), [("binary", sm.families.Binomial()), ("count", sm.families.Poisson())]
)
def test_each_coefficient_of_a_glm_costs_one_unit_of_dispersion(outcome, family):
    rct, obs = frames(outcome)
    fit = make_model("tmle", make_design(rct, obs), family=family).fit()
    glm = smf.glm("y ~ t * (x1 + x2 + s)", obs, family=family).fit()
    dispersion = 1 if outcome == "binary" else glm.pearson_chi2 / glm.df_resid
    expected = 1 - (glm.deviance + glm.df_model * dispersion) / glm.null_deviance
    assert fit.surrogate_effects().explained["with_surrogates"] == pytest.approx(expected)


def test_a_censored_outcome_is_weighted_by_the_probability_of_remaining_uncensored():
    fit = censored(by=sf.SurrogateIndex, obs=OBS.drop(columns="t"), censoring="~ 1").fit()
    censoring = sm.SurvfuncRight(OBS.time.to_numpy(), 1 * (OBS.status == 0).to_numpy())
    known = OBS[(OBS.status > 0) | (OBS.time >= 4)]
    n_earlier = np.searchsorted(censoring.surv_times, known.time.clip(upper=4))
    weights = 1 / np.r_[1, censoring.surv_prob][n_earlier]
    weights /= weights.mean()

    known = known.assign(dead=1 * (known.time < 4))
    squares = weights * (known.dead - np.average(known.dead, weights=weights)) ** 2
    expected = []
    for formula in ("dead ~ x", "dead ~ x + s"):
        glm = smf.glm(formula, known, family=sm.families.Binomial(), var_weights=weights).fit()
        overfitting = glm.df_model * np.average(weights, weights=squares)
        expected.append(1 - (glm.deviance + overfitting) / glm.null_deviance)
    evidence = fit.surrogate_effects()
    np.testing.assert_allclose(evidence.explained, expected)
    assert "inverse probability of censoring weights" in words(evidence)


def test_with_a_landmark_it_describes_those_who_reached_it():
    rct = RCT.assign(x=RCT.x.mask(RCT.u < 0.05), s=RCT.s.mask(RCT.v < 0.05))
    with silence(sf.FusionWarning):
        evidence = censored(rct, landmark=1, missing="drop").fit().surrogate_effects()
    reached = rct[rct.time > 1]
    np.testing.assert_allclose(evidence.table.loc["s"], welch(reached.s, reached.t))
    assert "no longer a randomized comparison" in words(evidence)


def test_imputations_are_pooled_by_rubins_rules():
    rct, obs = (frame.assign(s=frame.s.mask(frame.index < 30)) for frame in frames())
    design = make_design(rct, obs, surrogates=["s", "flag"])
    options = {"outcome": "y ~ x1 + s + flag", "propensity": 0.5}
    fit = sf.IPW(design, missing="impute", **options).fit(n_imputations=3, seed=1)
    evidence = fit.surrogate_effects()

    fits = [sf.IPW(fit.completed(k), **options).fit() for k in range(3)]
    parts = [each.surrogate_effects() for each in fits]
    rows = pd.DataFrame([part.table.loc["s"] for part in parts])
    variance = (rows["se"] ** 2).mean() + (1 + 1 / 3) * rows["estimate"].var()
    assert evidence.table.loc["s", "estimate"] == pytest.approx(rows["estimate"].mean())
    assert evidence.table.loc["s", "se"] == pytest.approx(np.sqrt(variance))
    np.testing.assert_allclose(evidence.table.loc["flag"], welch(rct.flag, rct.t))
    np.testing.assert_allclose(evidence.explained, np.mean([p.explained for p in parts], axis=0))
    assert str(sf.pool(fits).surrogate_effects()) == str(evidence)


def test_a_learner_is_judged_by_its_out_of_fold_predictions():
    rct, obs = frames()
    design = make_design(rct, obs.assign(y=obs.y + obs.x1**2))
    learner = make_pipeline(PolynomialFeatures(), LinearRegression())
    fit = make_model("dr", design, learners={"outcome": learner}).fit(seed=0)
    explained = fit.surrogate_effects().explained

    losses = fit.learner_losses.loc["outcome", "loss"]
    mean_loss = losses["treated"] * obs.t.mean() + losses["control"] * (1 - obs.t.mean())
    assert explained["with_surrogates"] == pytest.approx(1 - mean_loss / np.var(obs.y + obs.x1**2))

    # A surrogate that is constant adds nothing, so this fit is the learner without surrogates.
    design = make_design(rct.assign(s=0.0), obs.assign(y=obs.y + obs.x1**2, s=0.0))
    with silence(sf.FusionWarning):
        blind = make_model("dr", design, learners={"outcome": learner}).fit(seed=0)
    expected = blind.surrogate_effects().explained["with_surrogates"]
    assert explained["without_surrogates"] == pytest.approx(expected)


def test_a_learner_that_needs_the_surrogates_has_no_share_without_them():
    by_name = make_column_transformer(("passthrough", ["s", "x1", "x2"]))
    learners = {"outcome": make_pipeline(by_name, LinearRegression())}
    evidence = make_model("dr", make_design(*frames()), learners=learners).fit().surrogate_effects()
    assert evidence.explained.isna().tolist() == [True, False]
    assert "could not be fitted again" in words(evidence)


def test_bad_input():
    design = make_design(*frames(follow=160), surrogates=[])
    fit = sf.TMLE(design, outcome="y ~ x1", propensity=0.5, target_on="trial").fit()
    with pytest.raises(sf.FusionError, match="no surrogates"):
        fit.surrogate_effects()
    with pytest.raises(sf.FusionError, match="alpha"):
        fit.surrogate_effects(alpha=5)


def test_a_learner_that_predicts_a_negative_mean_gets_no_gamma_deviance():
    rct, obs = frames()
    design = make_design(rct, obs.assign(y=np.exp(obs["y"])))
    options = {"family": "gamma", "learners": {"outcome": LinearRegression()}}
    with silence(sf.FusionWarning):
        fit = sf.SurrogateIndex(design, outcome="y ~ x1 + s", propensity=0.5, **options).fit(seed=1)
    evidence = fit.surrogate_effects()
    assert np.isnan(evidence.explained["with_surrogates"])
    assert "predicted a mean of zero or less" in words(evidence)


def test_a_pickled_fit_says_why_it_lacks_an_unused_surrogate():
    rct, obs = frames()
    design = sf.FusionDesign(rct, obs, treatment="t", surrogates=["s", "x2"])
    with silence(sf.FusionWarning):
        fit = sf.IPW(design, outcome="y ~ x1 + s", propensity=0.5).fit()
    assert "no longer holds 'x2'" in words(pickle.loads(pickle.dumps(fit)).surrogate_effects())
