"""The estimates against plain statsmodels, and the estimators' robustness by simulation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study
from tests.families import FAMILIES, curved
from tests.helpers import (
    OUTCOME,
    PUBLISHED,
    ROBUST,
    WEIGHTING,
    arm_means,
    assert_same,
    by_hand,
    frames,
    make_design,
    make_model,
    mild_design,
    silence,
)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("kind", PUBLISHED)
def test_each_estimator_equals_its_formula(kind, normalize):
    design = mild_design("binary")
    fit = make_model(kind, design, normalize=normalize).fit()
    expected = by_hand(design.data, kind, families.Binomial(), normalize=normalize)
    np.testing.assert_allclose(arm_means(fit), expected, rtol=1e-8)
    assert fit.params["ate"] == pytest.approx(expected[0] - expected[1])


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "family", "glm"), FAMILIES)
def test_each_family_equals_statsmodels(outcome, family, glm):
    design = mild_design(outcome)
    fit = make_model("dr", design, family=family).fit()
    np.testing.assert_allclose(arm_means(fit), by_hand(design.data, "dr", glm), rtol=1e-7)

    with silence():
        plain = smf.glm(OUTCOME, design.data.query("g == 0 and t == 1"), family=glm).fit(tol=1e-12)
    ours = fit.nuisance["outcome"]["treated"]
    np.testing.assert_allclose(ours.params[plain.params.index], plain.params, atol=1e-5)
    np.testing.assert_allclose(ours.bse[plain.params.index], plain.bse, rtol=1e-4)
    assert ours.llf == pytest.approx(plain.llf, rel=1e-6)
    assert "x1" in ours.summary().as_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "y ~ x1 + x2 + s + t"},
        {"outcome": "y ~ x1 + x2 + s * t", "adjust_on": "trial"},
        {"selection": "g ~ s + x1 + t"},
        {"adjust_on": "trial"},
        {"propensity": 0.4},
        {"weight_cap": 0.6},
        {"population": "obs"},
        {"population": "obs", "normalize": True, "propensity": 0.5},
    ],
    ids=str,
)
def test_each_option_equals_its_formula(options):
    design = mild_design("binary")
    fit = sf.DoublyRobust(design, **ROBUST | options).fit()
    expected = by_hand(design.data, "dr", families.Binomial(), **options)
    np.testing.assert_allclose(arm_means(fit), expected, rtol=1e-8)


def test_arm_rule():
    design = mild_design()
    by_arm = sf.IPW(design, **WEIGHTING).fit()
    crossed = sf.IPW(design, **WEIGHTING | {"outcome": "y ~ t * (x1 + x2 + s)"}).fit()
    assert list(by_arm.nuisance["outcome"]) == ["treated", "control"]
    assert list(crossed.nuisance["outcome"]) == ["pooled"]
    np.testing.assert_allclose(by_arm.params, crossed.params)


def test_default_adjustment_drops_terms_with_a_surrogate_or_the_treatment():
    design = make_design(*frames(), surrogates=["s", "flag"])
    options = ROBUST | {"outcome": "y ~ x1 * s + flag + t + t:x2 + site"}
    fit = sf.DoublyRobust(design, **options).fit()
    assert_same(fit, sf.DoublyRobust(design, adjustment="~ x1 + site", **options).fit())


@pytest.mark.parametrize("kind", PUBLISHED)
def test_only_the_surrogate_index_does_without_the_observational_treatment(kind):
    rct, obs = frames()
    design = make_design(rct, obs.drop(columns="t"))
    assert "treatment not recorded" in repr(design)
    if kind in ("ipw", "dr"):
        with pytest.raises(sf.FusionError, match="'t' is not in the observational.*SurrogateIndex"):
            make_model(kind, design)
    else:
        assert_same(make_model(kind, design).fit(), make_model(kind, mild_design()).fit())


def test_registered_name():
    sf.register_model("Log-Gamma", families.Gamma(links.Log()))
    design = mild_design("positive")
    fit = make_model("ipw", design, family="log-gamma").fit()
    assert_same(fit, make_model("ipw", design, family=families.Gamma(links.Log())).fit())
    assert fit.family == "Log-Gamma (log)"
    with pytest.raises(sf.FusionError, match="built-in"):
        sf.register_model("binomial", families.Poisson())


def test_firth_maximises_the_penalised_likelihood_under_separation():
    rct, obs = frames("binary")
    obs.loc[obs["t"] == 1, "y"] = 1.0 * (obs["x1"] > 0)
    design = make_design(rct, obs)
    with pytest.warns(sf.SeparationWarning, match="outcome model in the treated arm.*firth"):
        make_model("dr", design).fit()
    fit = make_model("dr", design, family="firth").fit()

    result = fit.nuisance["outcome"]["treated"]
    x, y = result.model.exog, obs.loc[obs["t"] == 1, "y"].to_numpy()

    def loss(beta):
        eta = x @ beta
        information = (x.T * expit(eta) * expit(-eta)) @ x
        return np.logaddexp(0, eta).sum() - y @ eta - np.linalg.slogdet(information)[1] / 2

    best = minimize(loss, np.zeros(4), method="BFGS", jac="3-point", options={"gtol": 1e-9})
    np.testing.assert_allclose(result.params, best.x, atol=1e-4)


def test_firth_adds_a_half_to_each_cell_of_a_saturated_model():
    rct, obs = frames("binary")
    design = make_design(rct, obs, surrogates="flag")
    fit = sf.IPW(design, outcome="y ~ flag", propensity=0.5, family="firth").fit()
    cell = obs.query("t == 0 and flag == 0")["y"]
    intercept = fit.nuisance["outcome"]["control"].params["Intercept"]
    assert expit(intercept) == pytest.approx((cell.sum() + 0.5) / (len(cell) + 1), abs=1e-8)


RIGHT = {"outcome": "y ~ x1 + s", "adjustment": "~ x1", "propensity": "t ~ x1"}
RIGHT["selection"] = "g ~ x1 + s"
WRONG = {"outcome": "y ~ s", "adjustment": "~ 1", "propensity": "t ~ 1", "selection": "g ~ s"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("population", "right", "consistent"),
    [
        ("rct", ["outcome", "adjustment"], True),
        ("rct", ["outcome", "propensity"], True),
        ("rct", ["selection", "propensity"], True),
        ("rct", ["outcome", "selection"], False),
        ("rct", ["propensity", "adjustment"], False),
        ("obs", list(RIGHT), True),
        ("obs", ["outcome", "adjustment"], True),
        ("obs", ["selection", "propensity"], True),
        ("obs", ["outcome", "propensity"], False),
    ],
    ids=str,
)
def test_double_robustness(population, right, consistent):
    formulas = WRONG | {role: RIGHT[role] for role in right}
    scenario = Scenario("curved", curved, tau={"rct": 3, "obs": 3.5}[population])
    estimators = {"dr": Specification(sf.DoublyRobust, population=population, **formulas)}
    row = run_study(scenario, estimators, n_rct=1000, n_obs=1500, n_rep=200, seed=0).iloc[0]
    if consistent:
        assert abs(row["bias"]) < 3.5 * row["bias_mcse"]
        assert 0.9 < row["coverage"] < 0.995  # the sandwich survives the wrong models
    else:
        assert abs(row["bias"]) > 10 * row["bias_mcse"]


@pytest.mark.slow
def test_a_direct_effect_biases_only_the_surrogate_index():
    score = {"surrogate_score": "t ~ s + x1 + x2"}
    estimators = {
        "ipw": Specification(sf.IPW, **WEIGHTING),
        "dr": Specification(sf.DoublyRobust, **ROBUST),
        "index": Specification(sf.SurrogateIndex, **WEIGHTING),
        "efficient": Specification(sf.SurrogateIndex, **ROBUST, **score),
    }
    table = run_study(1, estimators, n_rep=200, seed=0).set_index("estimator")
    z = table["bias"] / table["bias_mcse"]
    assert (z[["ipw", "dr"]].abs() < 3.5).all()
    assert (table["bias"][["index", "efficient"]] < -0.5).all()
