"""The surrogate index with cross-fitted learners."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, make_model, silence, words

RCT, OBS_WITH_ARMS = frames(direct=0, follow=100)
OBS = OBS_WITH_ARMS.drop(columns="t")


def logistic():
    return LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)


def index(design=None, **options):
    options = {"learners": {"outcome": LinearRegression()}} | options
    return make_model("index", design or make_design(RCT, OBS), **options)


def folds(fit):
    return fit._analysis.splits[0].fold


@pytest.mark.parametrize("weighted", [False, True])
def test_the_estimate_and_its_standard_error_by_hand(weighted):
    rct = RCT.assign(g=1, w=1.0)
    obs = OBS.assign(g=0, w=1.0)
    if weighted:
        rct["w"] = (1 + rct["flag"]) / (1 + rct["flag"]).mean()
        obs["w"] = (1 + obs["flag"]) / (1 + obs["flag"]).mean()
    design = make_design(rct.drop(columns="g"), obs.drop(columns="g"), weights="w")
    learners = {"outcome": LinearRegression(), "surrogate_score": logistic()}
    fit = index(design, learners=learners, propensity=0.5, n_folds=3).fit(seed=0)

    data = pd.concat([rct, obs], ignore_index=True)
    x = ["x1", "x2"]
    xs = ["x1", "x2", "s"]
    terms = np.zeros(len(data))
    for fold in range(3):
        train = data[folds(fit) != fold]
        test = data[folds(fit) == fold]
        trial = train.query("g == 1")
        cohort = train.query("g == 0")
        outcome = LinearRegression().fit(cohort[xs], cohort["y"], cohort["w"])
        h = outcome.predict(test[xs])
        h_0, h_1 = (
            LinearRegression().fit(arm[x], outcome.predict(arm[xs]), arm["w"]).predict(test[x])
            for _, arm in trial.groupby("t")
        )
        r = logistic().fit(trial[xs], trial["t"], trial["w"]).predict_proba(test[xs])[:, 1]
        odds = np.exp(logistic().fit(train[xs], train["g"], train["w"]).decision_function(test[xs]))
        in_trial = 2 * test["t"] * (h - h_1) - 2 * (1 - test["t"]) * (h - h_0) + h_1 - h_0
        in_cohort = odds * 4 * (r - 0.5) * (test["y"] - h)
        terms[folds(fit) == fold] = np.where(test["g"], in_trial, in_cohort)

    effect = data["w"] @ terms / len(rct)
    se = np.linalg.norm(data["w"] * (terms - data["g"] * effect)) / len(rct)
    assert fit.params["ate"] == pytest.approx(effect, rel=1e-6)
    assert fit.bse["ate"] == pytest.approx(se, rel=1e-6)


@pytest.mark.parametrize("obs", [OBS_WITH_ARMS, OBS.assign(t=0)], ids=["both arms", "controls"])
def test_the_observational_treatment_changes_nothing(obs):
    assert_same(index(make_design(RCT, obs)).fit(seed=0), index().fit(seed=0))


def test_the_other_formulas_default_to_the_outcomes_terms():
    written = index(selection="g ~ x1 + x2 + s", surrogate_score="t ~ x1 + x2 + s").fit(seed=0)
    assert_same(index().fit(seed=0), written)
    assert_same(index(selection="g ~ x1 + x2 + s").fit(seed=0), written)


@pytest.mark.parametrize("learners", [None, {}])
def test_without_learners_the_index_form_stays_the_default(learners):
    assert "Efficient" not in repr(index(learners=learners).fit())
    with pytest.raises(sf.FusionError, match="needs both"):
        index(learners=learners, selection="g ~ s")


def test_folds_are_stratified_and_keep_clusters_whole():
    stratum = np.r_[RCT["t"], np.full(len(OBS), 2)]
    sizes = pd.crosstab(folds(index().fit(seed=0)), stratum)
    assert (sizes.max() - sizes.min() <= 1).all()

    design = make_design(
        RCT.assign(ward=RCT.index // 4), OBS.assign(ward=100 + OBS.index // 8), cluster="ward"
    )
    fold = pd.Series(folds(index(design).fit(seed=0)))
    assert (fold.groupby(design.data["ward"].to_numpy()).nunique() == 1).all()
    assert (fold[len(RCT) :].value_counts() == len(OBS) / 5).all()


@pytest.mark.slow
def test_linear_learners_agree_with_the_glms_in_every_later_analysis():
    rct, obs = frames("binary", n_rct=600, n_obs=1500, direct=0)
    rct = rct.assign(s=rct["s"].mask(rct.index < 20))
    design = make_design(rct, obs.drop(columns="t"))
    learned = index(design, learners={"outcome": logistic()}, n_repeats=2, missing="impute")
    fits = {
        "learned": learned.fit(seed=0, n_imputations=2),
        "glm": make_model("efficient", design, missing="impute").fit(seed=0, n_imputations=2),
    }
    fit, glm = fits.values()
    assert abs(fit.params["ate"] - glm.params["ate"]) < 0.3 * glm.bse["ate"]
    assert fit.bse["ate"] == pytest.approx(glm.bse["ate"], rel=0.1)
    np.testing.assert_allclose(fit.sensitivity(0.5, 0), glm.sensitivity(0.5, 0), atol=0.01)
    np.testing.assert_allclose(fit.overlap().weights["ess"], glm.overlap().weights["ess"], rtol=0.1)
    subgroup_effects = [each.subgroups("flag").table["estimate"] for each in (fit, glm)]
    np.testing.assert_allclose(*subgroup_effects, atol=0.01)
    assert "LogisticRegression" in words(fit.summary())
    assert "learned" in words(sf.compare(fits))


def test_the_exchangeability_test_corrects_each_arm_for_a_poor_learner():
    """A constant misses the treatment's effect on s, which must not show as a gap."""
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=4000)
    s = 1 * (rng.random(4000) < 0.2 + 0.6 * t)
    data = pd.DataFrame({"t": t, "s": s, "y": 2 * s + rng.normal(size=4000)})
    design = make_design(data[:2000], data[2000:].drop(columns="t"))
    learners = {"outcome": DummyRegressor()}
    with silence(sf.InferenceWarning):
        fit = sf.SurrogateIndex(design, outcome="y ~ s", propensity=0.5, learners=learners).fit(
            seed=0
        )
    gap = fit.test_exchangeability().table.loc["difference"]
    assert abs(gap["estimate"]) < 3 * gap["se"] < 0.4


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"learners": {"selection": DecisionTreeClassifier()}}, "weight is then infinite"),
        ({"learners": {"participation": logistic()}}, "not a nuisance"),
        ({"learners": RandomForestRegressor(), "n_repeats": 2}, "must be a dict"),
        ({"learners": None, "n_repeats": 2}, "repeats the cross-fitting splits"),
        ({"outcome": "Surv(time, flag) ~ s", "horizon": 1}, "with a censored outcome"),
        ({"design": make_design(RCT, OBS[:4])}, "the observational frame has 4 rows"),
    ],
)
def test_errors(options, pattern):
    with pytest.raises(sf.FusionError, match=pattern):
        index(**options).fit(seed=0)


def test_only_the_influence_function_gives_the_variance():
    with pytest.raises(sf.FusionError, match="not valid with learners"):
        index().fit(n_boot=10)
