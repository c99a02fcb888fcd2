"""statsmodels fits the ordinary GLMs, and the package's own solver agrees with it."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.genmod.families import links

import surrofuse as sf
from surrofuse.fitting import solver_choice
from surrofuse.simulation import Specification, run_study
from tests.families import FAMILIES
from tests.helpers import (
    OUTCOME,
    PUBLISHED,
    assert_same,
    frames,
    make_design,
    make_model,
    mild_design,
    silence,
)


@pytest.fixture
def statsmodels_fits(monkeypatch):
    """A list that receives the results of each call to statsmodels' `GLM.fit`."""
    results = []
    original_fit = sm.GLM.fit

    def recording_fit(*args, **keywords):
        results.append(original_fit(*args, **keywords))
        return results[-1]

    monkeypatch.setattr(sm.GLM, "fit", recording_fit)
    return results


def methods(fit):
    return {model.method for by_arm in fit.nuisance.values() for model in by_arm.values()}


def fit_without_statsmodels(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(solver_choice, "MAX_STATSMODELS_CELLS", 0)
        return model.fit()


@pytest.mark.parametrize("kind", ["ipw", "dr", "efficient"])
@pytest.mark.parametrize(("outcome", "family", "twin"), FAMILIES)
def test_both_solvers_agree(kind, outcome, family, twin, monkeypatch):
    rct, obs = frames(outcome)
    weights = None
    if kind == "efficient":
        weights = "w"
        rct, obs = (frame.assign(w=1 + frame["flag"]) for frame in (rct, obs))
    model = make_model(kind, make_design(rct, obs, weights=weights), family=family)
    by_statsmodels = model.fit()
    by_newton = fit_without_statsmodels(model, monkeypatch)
    assert methods(by_statsmodels) == {"IRLS"}
    assert methods(by_newton) == {"Newton"}
    assert_same(by_statsmodels, by_newton, rtol=1e-7)


@pytest.mark.parametrize("kind", PUBLISHED)
def test_the_estimate_uses_the_coefficients_from_statsmodels(kind, statsmodels_fits):
    fit = make_model(kind, mild_design("binary")).fit()
    assert all(type(result.model) is sm.GLM and result.converged for result in statsmodels_fits)
    fitted_means = {tuple(result.mu.round(9)) for result in statsmodels_fits}
    for by_arm in fit.nuisance.values():
        for model in by_arm.values():
            assert tuple(model.mu.round(9)) in fitted_means


@pytest.mark.parametrize("method", ["IRLS", "Newton"])
def test_either_solver_gives_statsmodels_results(method, monkeypatch):
    rct, obs = frames("count")
    model = make_model("ipw", make_design(rct, obs), family="poisson")
    fit = model.fit() if method == "IRLS" else fit_without_statsmodels(model, monkeypatch)
    shown = fit.nuisance["outcome"]["treated"]
    expected = smf.glm(OUTCOME, obs[obs["t"] == 1], family=sm.families.Poisson()).fit(tol=1e-12)
    assert_same(shown, expected, rtol=1e-6)
    np.testing.assert_allclose(shown.predict(rct), expected.predict(rct))
    assert method in str(shown.summary())


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("family", ["gaussian", "gamma", sm.families.Gaussian(links.Log())])
def test_statsmodels_converges_in_any_unit(family, unit):
    rct, obs = frames("positive")
    expected = make_model("ipw", make_design(rct, obs), family=family).fit()
    fit = make_model("ipw", make_design(rct, obs.assign(y=obs["y"] * unit)), family=family).fit()
    assert methods(fit) == {"IRLS"}
    np.testing.assert_allclose(fit.params / unit, expected.params, rtol=1e-7)


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
@pytest.mark.parametrize("complete", [True, False])
def test_a_separated_fit_goes_to_the_own_solver_without_foreign_warnings(
    family, complete, monkeypatch
):
    rct, obs = frames("binary")
    obs["y"] = obs["flag"] if complete else obs["y"] * obs["flag"]
    model = make_model("ipw", make_design(rct, obs), x="x1 + flag", family=family)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit()
    assert sf.SeparationWarning in {warning.category for warning in caught}
    assert all(issubclass(warning.category, sf.FusionWarning) for warning in caught)
    assert fit.nuisance["outcome"]["treated"].method == "Newton"
    with silence(sf.FusionWarning):
        assert_same(fit, fit_without_statsmodels(model, monkeypatch))


@pytest.mark.parametrize("seed", range(5))
def test_a_fit_on_the_edge_of_the_possible_means_is_not_taken_from_statsmodels(seed):
    rct, obs = frames("binary", seed=seed)
    family = sm.families.Binomial(links.Identity())
    with silence():
        fit = make_model("ipw", make_design(rct, obs), family=family).fit()
    for model in fit.nuisance["outcome"].values():
        assert min(model.mu.min(), 1 - model.mu.max()) < 1e-8
        assert model.method == "Newton"


def test_penalised_and_repeated_fits_do_not_call_statsmodels(statsmodels_fits):
    rct, obs = frames("binary")
    make_model("tmle", make_design(rct, obs)).fit()
    make_model("ipw", make_design(rct, obs), family="firth", propensity=0.5).fit()
    incomplete = make_design(rct, obs.assign(x1=obs["x1"].mask(obs.index < 9)))
    with silence(sf.FusionWarning):
        make_model("ipw", incomplete, missing="impute").fit(n_imputations=2, seed=0)
    spline = Specification(sf.IPW, outcome="y ~ bs(x1, df=3) + s", propensity=0.5)
    run_study(1, {"spline": spline}, n_rep=2, seed=0)
    assert not statsmodels_fits

    fit = make_model("dr", make_design(rct, obs)).fit(n_boot=200, seed=0)
    fit.tipping_points()
    assert len(statsmodels_fits) == sum(len(by_arm) for by_arm in fit.nuisance.values())


@pytest.mark.parametrize(
    ("outcome", "family", "alias", "name"),
    [
        ("binary", sm.families.Binomial, "logit", "binomial"),
        ("binary", sm.families.Binomial, "probit", "probit"),
        ("gaussian", sm.families.Gaussian, "identity", "gaussian"),
    ],
)
def test_a_lower_case_link_is_the_same_link(outcome, family, alias, name):
    with silence(FutureWarning):
        link = getattr(links, alias)()
    design = mild_design(outcome)
    fit = make_model("tmle", design, family=family(link)).fit()
    assert_same(fit, make_model("tmle", design, family=name).fit(), rtol=1e-12)
