"""Cross-fitted learners."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import surrofuse as sf
from surrofuse.inference.variance import analytic_estimate
from surrofuse.nuisances.quantities import Quantities
from surrofuse.simulation import Scenario, Specification, run_study
from tests.derivatives import clustered_design
from tests.helpers import ROBUST, assert_same, make_design, make_model, mild_design

ROLES = ["outcome", "selection", "propensity", "adjustment", "participation"]


def logistic():
    return LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)


def learned(design, seed=0, learners=None, **options):
    learners = learners or {"outcome": LinearRegression()}
    return make_model("dr", design, learners=learners, **options).fit(seed=seed)


class Spy(RegressorMixin, BaseEstimator):
    """Predicts its training mean, and fails if it is asked about a row that it was fitted on."""

    def fit(self, features, response):
        self.seen_, self.mean_ = set(features[:, 0]), response.mean()
        return self

    def predict(self, features):
        assert not self.seen_ & set(features[:, 0])
        return np.full(len(features), self.mean_)


@pytest.mark.parametrize("adjust_on", ["arm", "trial"])
def test_no_learner_predicts_a_row_that_it_saw(adjust_on):
    options = {"population": "obs", "adjust_on": adjust_on, "selection": "g ~ x1 + s"}
    with pytest.warns(sf.InferenceWarning, match="Spy, predicts worse than the GLM"):
        fit = learned(mild_design(), learners=dict.fromkeys(ROLES, Spy()), **options)
    assert set(fit.nuisance) == set(ROLES)
    assert all(len(models) == 5 for arms in fit.nuisance.values() for models in arms.values())


@pytest.mark.parametrize("row", [3, 300], ids=["trial", "observational"])
def test_changing_a_row_changes_no_fit_that_predicts_its_fold(row):
    """This covers the GLMs too, and what reaches μ_t(X) through the outcome model."""
    data = mild_design().data
    changed = data.copy()
    changed.loc[row, ["x1", "s", "y"]] += 1.0
    before, after = (
        learned(make_design(d[:160], d[160:]), population="obs")._analysis.splits[0]
        for d in (data, changed)
    )
    same_fold = before.fold == before.fold[row]
    others = np.flatnonzero(same_fold & (np.arange(560) != row))
    arm, moved = int(data.loc[row, "t"]), []
    for role in ROLES:
        np.testing.assert_allclose(
            Quantities(after, arm, others).eta(role),
            Quantities(before, arm, others).eta(role),
            atol=1e-7,
        )
        rest = np.flatnonzero(~same_fold)
        moved.append(
            not np.allclose(
                Quantities(after, arm, rest).eta(role), Quantities(before, arm, rest).eta(role)
            )
        )
    assert moved == [row == 300, True, row == 3, True, True]


def test_cross_fitting_by_hand():
    design = mild_design()
    fit = learned(design, n_folds=3)
    data, fold = design.data, fit._analysis.splits[0].fold
    x, xs, phi = ["x1", "x2"], ["x1", "x2", "s"], np.zeros(560)
    for k in range(3):
        train, test = data[fold != k], data[fold == k]
        trial = train.query("g == 1")
        e = logistic().fit(trial[x], trial["t"]).predict_proba(test[x])
        for t, sign in ((1, 1), (0, -1)):
            arm = train[train["t"] == t]
            obs, own = arm.query("g == 0"), arm.query("g == 1")
            outcome = LinearRegression().fit(obs[xs], obs["y"])
            mu = outcome.predict(test[xs])
            mu_x = LinearRegression().fit(own[x], outcome.predict(own[xs])).predict(test[x])
            odds = np.exp(logistic().fit(arm[xs], arm["g"]).decision_function(test[xs]))
            weight = (test["t"] == t) / e[:, t]
            terms = np.where(
                test["g"], weight * (mu - mu_x) + mu_x, weight * odds * (test["y"] - mu)
            )
            phi[fold == k] += sign * terms
    tau = phi.sum() / 160
    assert fit.params["ate"] == pytest.approx(tau, rel=1e-7)
    assert fit.bse["ate"] == pytest.approx(np.linalg.norm(phi - data["g"] * tau) / 160, rel=1e-7)
    first = fit.nuisance["propensity"]["pooled"][0]
    trial = data[fold != 0].query("g == 1")
    np.testing.assert_allclose(
        first.params[x], logistic().fit(trial[x], trial["t"]).coef_[0], atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"outcome": "y ~ x1 + s + t", "adjust_on": "trial"}])
def test_linear_learners_equal_cross_fitted_glms(options):
    design, options = mild_design("binary"), options | {"population": "obs"}
    learners = dict.fromkeys(ROLES, logistic()) | {"adjustment": LinearRegression()}
    every = learned(design, learners=learners, **options)
    one = learned(design, learners={"propensity": logistic()}, **options)
    assert_same(every, one, rtol=1e-6)
    pd.testing.assert_frame_equal(every.sensitivity(0.5, -1), one.sensitivity(0.5, -1), rtol=1e-6)


def test_folds_are_stratified_and_keep_clusters_whole():
    design = mild_design()
    sizes = pd.crosstab(
        learned(design)._analysis.splits[0].fold, [design.data["g"], design.data["t"]]
    )
    assert (sizes.max() - sizes.min() <= 1).all()
    for design in (clustered_design(), clustered_design(shared=True)):
        fit = learned(design)
        data = design.data.assign(fold=fit._analysis.splits[0].fold)
        assert (data.groupby("ward")["fold"].nunique() == 1).all()
        sizes = pd.crosstab(data["fold"], [data["g"], data["t"]])
        assert (sizes.min() > 0.6 * sizes.mean()).all()
        centred = fit.influence - fit.influence.groupby(data["g"]).transform("mean")
        expected = np.linalg.norm(centred.groupby(data["ward"]).sum()) / 560
        assert fit.bse["ate"] == pytest.approx(expected)


@pytest.mark.slow
def test_seeds_repeats_and_the_callers_learner():
    forest = RandomForestRegressor(n_estimators=5, min_samples_leaf=10)
    sf.register_model("small forest", forest)
    model = make_model("dr", mild_design(), learners={"outcome": "small forest"}, n_repeats=3)
    fit = model.fit(seed=1)
    assert fit.params.equals(model.fit(seed=1, n_jobs=2).params)
    assert not fit.params.equals(model.fit(seed=2).params)
    assert_same(learned(mild_design(), 1, {"outcome": forest}, n_repeats=3), fit)
    assert not hasattr(forest, "estimators_")
    assert forest.random_state is None

    analysis = fit._analysis
    singles = [
        analytic_estimate(type(analysis)(analysis.equation, (s,), analysis.method))
        for s in analysis.splits
    ]
    effects, errors = np.array([(single.effect, single.se) for single in singles]).T
    assert fit.params["ate"] == pytest.approx(effects.mean())
    assert fit.bse["ate"] ** 2 == pytest.approx((errors**2).mean() + effects.var())
    assert fit.variance_components["total"] == pytest.approx(160 * fit.bse["ate"] ** 2)


@pytest.mark.slow
def test_summary_and_diagnostics():
    design = mild_design(follow=100)
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    fit = learned(design, learners={"outcome": LinearRegression(), "selection": pipeline})
    fit = pickle.loads(pickle.dumps(fit))
    losses = fit.learner_losses
    # The outcome's noise has variance 1, which is all that a right model leaves.
    np.testing.assert_allclose(losses.loc["outcome", "loss"], 1, atol=0.25)
    assert (losses.loc["outcome", "loss_of_constant"] > 1.3).all()
    for expected in (*(f"{loss:.3f}" for loss in losses["loss"]), "LogisticRegression", "log loss"):
        assert expected in str(fit.summary())
    assert fit.sensitivity(1, 0.25).loc[0, "estimate"] == pytest.approx(fit.params["ate"] + 0.75)
    assert fit.tipping_points().loc["control", "estimate"] == pytest.approx(fit.params["ate"])
    plain = make_model("dr", design).fit()
    np.testing.assert_allclose(
        fit.overlap().weights["ess"], plain.overlap().weights["ess"], rtol=0.15
    )
    np.testing.assert_allclose(
        fit.omit_covariates()["change"], plain.omit_covariates()["change"], atol=0.05
    )
    gaps = [result.test_exchangeability().table[:3] for result in (fit, plain)]
    np.testing.assert_allclose(gaps[0][["estimate", "se"]], gaps[1][["estimate", "se"]], atol=0.05)
    assert fit.forecast_se(640, 1600) == pytest.approx(fit.bse["ate"] / 2)


@pytest.mark.parametrize(
    ("options", "fit_options", "pattern"),
    [
        ({}, {"cov_type": "sandwich"}, "no estimating equation"),
        ({}, {"cov_type": "bootstrap"}, "both sides of a split"),
        ({"learners": {"outcomes": LinearRegression()}}, {}, "Did you mean 'outcome'"),
        ({"learners": {"propensity": logistic()}, "propensity": 0.5}, {}, "not a nuisance"),
        ({"learners": {"outcome": logistic()}}, {}, "Use a regressor"),
        ({"learners": {"outcome": LinearRegression}}, {}, "Pass an instance"),
        ({"learners": {"outcome": "poisson"}}, {}, "GLM family"),
        ({"learners": {"selection": LinearSVC()}}, {}, "no predict_proba"),
        ({"learners": {"selection": DecisionTreeClassifier()}}, {}, "weight is then infinite"),
        ({"learners": {"propensity": DecisionTreeClassifier()}}, {}, "weight is then infinite"),
        ({"learners": {"outcome": RandomForestRegressor(0)}}, {}, "failed on"),
        ({"n_folds": 100}, {}, "Use fewer folds"),
        ({"learners": None, "n_repeats": 3}, {}, "repeats the cross-fitting splits"),
    ],
)
def test_refusals(options, fit_options, pattern):
    with pytest.raises(sf.FusionError, match=pattern):
        options = {"learners": {"outcome": LinearRegression()}} | options
        make_model("dr", mild_design(), **options).fit(seed=0, **fit_options)


def bent(rng, n_rct, n_obs):
    """The outcome has x1², and the treated observational rows a wider x1. The effect is 2."""
    studies = []
    for n, trial in ((n_rct, True), (n_obs, False)):
        t = rng.integers(2, size=n)
        x1, x2 = rng.normal(size=n) * (1 if trial else 1.1 + 0.5 * t), rng.normal(size=n)
        s = t + rng.normal(size=n)
        studies.append(
            {"x1": x1, "x2": x2, "t": t, "s": s, "y": t + s + x1**2 + rng.normal(size=n)}
        )
    return studies


@pytest.mark.slow
def test_learners_restore_coverage_where_linear_formulas_are_biased():
    learners = {
        "outcome": make_pipeline(PolynomialFeatures(), LinearRegression()),
        "selection": make_pipeline(
            PolynomialFeatures(), LogisticRegression(solver="newton-cholesky")
        ),
    }
    estimators = {
        "linear": Specification(sf.DoublyRobust, **ROBUST),
        "learned": Specification(sf.DoublyRobust, **ROBUST, learners=learners, n_folds=3),
    }
    table = run_study(
        Scenario("bent", bent, tau=2), estimators, n_rct=400, n_obs=1000, n_rep=150, seed=0
    )
    linear, flexible = table.iloc[0], table.iloc[1]
    assert linear["bias"] > 1
    assert linear["coverage"] < 0.1
    assert abs(flexible["bias"]) < 3 * flexible["bias_mcse"]
    assert flexible["coverage"] > 0.9
