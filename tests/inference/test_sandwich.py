"""The sandwich against numerical derivatives, the jackknife, statsmodels and simulation."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families

import surrofuse as sf
from surrofuse.inference.variance_methods.influence import total_influence
from surrofuse.simulation import Scenario, Specification, run_study
from tests.derivatives import (
    assert_is_the_derivative,
    clustered_design,
    numerical_covariance,
)
from tests.families import FAMILIES
from tests.helpers import (
    ON_REGISTRY,
    PUBLISHED,
    ROBUST,
    by_hand,
    frames,
    generate,
    make_design,
    make_model,
    mild_design,
    silence,
)

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("kind", PUBLISHED)
@pytest.mark.parametrize(("outcome", "family"), [f[:2] for f in FAMILIES] + [("binary", "firth")])
def test_uncorrected_sandwich_is_the_derivative_by_row_weights(outcome, family, kind, normalize):
    design = mild_design(outcome, n_rct=80, n_obs=160)
    assert_is_the_derivative(make_model(kind, design, family=family, normalize=normalize))


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "y ~ x1 + x2 + s * t", "adjust_on": "trial"},
        {"selection": "g ~ s + x1 + t", "propensity": 0.4},
        {"population": "obs"},
        {"population": "obs", "normalize": True},
        {"weight_cap": 0.7},
    ],
    ids=str,
)
def test_derivative_under_each_option(options):
    assert_is_the_derivative(sf.DoublyRobust(mild_design("binary"), **ROBUST | options))


@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_derivative_under_a_sensitivity_shift(kind):
    design = mild_design("binary")
    fit = make_model(kind, design).fit("sandwich", small_sample=False)
    expected = numerical_covariance(fit, design, shift=(0.8, -0.5)) @ [1, -1] @ [1, -1]
    assert fit.sensitivity(0.8, -0.5).loc[0, "se"] == pytest.approx(np.sqrt(expected), rel=1e-4)


@pytest.mark.parametrize(("outcome", "family", "glm"), [FAMILIES[i] for i in (1, 2, 6)])
def test_row_influence_against_statsmodels_refits(outcome, family, glm):
    """The same check, with no code of ours on the other side."""
    design = mild_design(outcome)
    analysis = make_model("dr", design, family=family).fit()._analysis
    influence = total_influence(analysis.equation, analysis.splits[0]).rows
    nudge = 1e-4 * np.random.default_rng(0).normal(size=influence.shape[1])
    up, down = (by_hand(design.data.assign(w=1 + w), "dr", glm) for w in (nudge, -nudge))
    np.testing.assert_allclose(influence @ nudge, (up - down) / 2, rtol=1e-5)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_clustered_derivative(kind, shared):
    assert_is_the_derivative(make_model(kind, clustered_design("binary", shared)))


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_correction_keeps_an_exact_invariance(cluster):
    """With a saturated propensity, IPW ignores the outcome's origin. So must its standard error."""
    rct, obs = frames()
    rct, obs = (f.assign(ward=f.index // 8 + 100 * k) for k, f in enumerate((rct, obs)))
    fits = [
        make_model("ipw", make_design(rct, frame, cluster=cluster), propensity="t ~ site").fit(
            "sandwich"
        )
        for frame in (obs, obs.assign(y=obs["y"] + 600))
    ]
    np.testing.assert_allclose(fits[1].bse, fits[0].bse, rtol=1e-6)


def test_a_clusters_own_dummy_is_no_leverage():
    rct, obs = frames(n_rct=600)
    design = make_design(
        rct.assign(ward=rct.index // 20), obs.assign(ward=obs.index + 99), cluster="ward"
    )
    model = make_model("ipw", design, propensity="t ~ C(ward)")
    assert 1 < model.fit().bse["ate"] / model.fit(small_sample=False).bse["ate"] < 1.05


def test_observational_part_of_linear_ipw_is_hc3():
    design = mild_design()
    fit = sf.IPW(design, outcome="y ~ x1 + s + t", propensity=0.5).fit("sandwich")
    robust = smf.ols("y ~ x1 + s + t", design.data.query("g == 0")).fit(cov_type="HC3")
    expected = fit.B1 @ robust.cov_params() @ fit.B1
    assert fit.forecast_se(n_rct=np.inf) ** 2 == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
def test_correction_fades_in_large_samples(outcome):
    model = make_model("dr", mild_design(outcome, n_rct=5000, n_obs=10_000), outcome="y ~ s")
    assert 1 < model.fit().bse["ate"] / model.fit(small_sample=False).bse["ate"] < 1.005


def test_correction_keeps_a_separated_arm_in_the_variance():
    rct, obs = frames("binary")
    obs["y"] = 1.0 * (obs["x1"] + obs["s"] > 0)
    model = make_model("dr", make_design(rct, obs))
    with pytest.warns(sf.SeparationWarning):
        corrected, plugin = model.fit(), model.fit("plugin")
    assert plugin.forecast_se(n_rct=np.inf) < 1e-6
    # Each arm's 200 rows place its boundary to within a row or a few, not exactly.
    assert 1 / 200 < corrected.forecast_se(n_rct=np.inf) < 10 / 200


@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
def test_single_row_clusters_are_no_clusters(outcome):
    rct, obs = frames(outcome)
    design = make_design(rct.assign(id=rct.index), obs.assign(id=obs.index + 999), cluster="id")
    expected = make_model("dr", mild_design(outcome)).fit().bse
    np.testing.assert_allclose(make_model("dr", design).fit().bse, expected, rtol=1e-9)


@pytest.mark.parametrize("kind", PUBLISHED)
def test_copied_rows_in_one_cluster_add_no_information(kind):
    rct, obs = frames()
    copies = [
        f.assign(id=f.index + 999 * k).loc[f.index.repeat(3)] for k, f in enumerate((rct, obs))
    ]
    model = make_model(kind, make_design(*copies, cluster="id"))
    single = make_model(kind, mild_design()).fit("sandwich")
    assert model.fit().cov_type == "sandwich"
    np.testing.assert_allclose(model.fit().bse, single.bse, rtol=1e-9)
    assert model.fit(n_boot=400, seed=0).bse["ate"] == pytest.approx(single.bse["ate"], rel=0.15)
    with pytest.warns(sf.InferenceWarning, match="ignores the design's clusters"):
        model.fit("plugin")


def test_clustered_intervals_cover():
    def wards(rng, n_rct, n_obs):
        rct, obs = generate(rng, n_rct, n_obs)
        rct["ward"], obs["ward"] = np.arange(n_rct) // 10, 1000 + np.arange(n_obs) // 10
        rct["s"] += rng.normal(size=n_rct)[rct["ward"]] * rct["t"]
        obs["y"] += rng.normal(size=n_obs)[obs["ward"] - 1000] * obs["t"]
        return rct, obs

    estimators = {"dr": Specification(sf.DoublyRobust, **ROBUST)}
    scenarios = [Scenario("wards", wards, tau=0.7, cluster=name) for name in ("ward", None)]
    respected, ignored = run_study(scenarios, estimators, n_rep=300, seed=0)["coverage"]
    assert 0.92 < respected < 0.99
    assert ignored < 0.87


@pytest.mark.parametrize(("outcome", "family", "glm"), [FAMILIES[i] for i in (0, 2, 6)])
def test_theorem_3_against_statsmodels(outcome, family, glm):
    design = mild_design(outcome)
    trial, obs = design.data.query("g == 1"), design.data.query("g == 0")
    fit = sf.IPW(design, outcome="y ~ x1 + s + t", propensity="t ~ x1", family=family).fit()
    with silence():
        h = smf.glm("y ~ x1 + s + t", obs, family=glm).fit(tol=1e-13)
    logit = smf.glm("t ~ x1", trial, family=families.Binomial()).fit()
    t, e, mean = trial["t"], logit.fittedvalues, h.predict(trial)
    w, x = t / e - (1 - t) / (1 - e), trial.assign(Intercept=1.0)
    b1 = x[h.params.index].mul(w / glm.link.deriv(mean), axis=0).mean()
    b2 = x[logit.params.index].mul(mean * (t * (1 - e) / e + (1 - t) * e / (1 - e)), axis=0).mean()
    np.testing.assert_allclose(fit.B1, b1, atol=1e-6)
    np.testing.assert_allclose(fit.B2, b2, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(fit.outcome_information) / 400, h.cov_params(), 1e-4)
    np.testing.assert_allclose(
        np.linalg.inv(fit.propensity_information) / 160, logit.cov_params(), 1e-4
    )
    projection = x[b2.index] @ (160 * logit.cov_params() @ b2) * (t - e)
    v1, v2, v_obs, _ = fit.variance_components
    expected = (w * mean).var(), (w * mean - projection).var(), 160 * b1 @ h.cov_params() @ b1
    np.testing.assert_allclose([v1, v1 - v2, v_obs], expected, rtol=1e-4)
