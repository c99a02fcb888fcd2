"""The imputation's draws of parameters and of values, against closed forms and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from surrofuse.imputation.sampler.chains import Chains
from surrofuse.imputation.sampler.clusters import ClusterIndex
from surrofuse.imputation.sampler.inputs import (
    IncompleteVariable,
    ModelledOutcome,
    PredictorBlock,
    Role,
    Stratum,
    VariableScale,
)
from surrofuse.imputation.sampler.likelihoods import BINOMIAL, NORMAL, POISSON
from surrofuse.imputation.sampler.posterior import BayesianRegression, Prior
from surrofuse.imputation.sampler.residual_shape import ResidualShape

CHAINS = 1000
"""So a drawn standard deviation is known to 2.2%, and a mean to 3.2% of one."""


def draws(likelihood, x, y, weights, clusters=None):
    flat = Prior(np.full(x.shape[1], 1e-6))
    regression = BayesianRegression(likelihood, np.arange(x.shape[1]), flat, CHAINS, clusters)
    stack = np.broadcast_to(x, (CHAINS, *x.shape))
    regression.draw(stack, y, weights, np.random.default_rng(1))
    return regression


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("likelihood", [NORMAL, BINOMIAL, POISSON], ids=lambda each: each.name)
def test_draws_have_the_glms_estimate_and_covariance(likelihood, weighted):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(200, 2)))
    eta, weights = x @ [0.2, 0.5, -0.3], 1 + weighted * 4.0 * rng.integers(2, size=200)
    family, y = {
        "normal": (sm.families.Gaussian(), rng.normal(eta)),
        "binomial": (sm.families.Binomial(), rng.binomial(1, expit(eta))),
        "Poisson": (sm.families.Poisson(), rng.poisson(np.exp(eta))),
    }[likelihood.name]
    weights /= weights.mean()
    right = sm.GLM(y, x, family, var_weights=weights).fit()
    variance = family.variance(right.mu)
    bread = np.linalg.inv((x.T * weights * variance) @ x)
    se = np.sqrt(right.scale * np.diag(bread @ (x.T * weights**2 * variance) @ x @ bread))
    coef = draws(likelihood, x, y, weights).coef
    assert (abs(coef.mean(axis=0) - right.params) < 0.13 * se).all()
    np.testing.assert_allclose(coef.std(axis=0), se, rtol=0.09)


def test_random_intercepts_are_those_of_a_mixed_model():
    rng, site = np.random.default_rng(0), np.arange(400) // 8
    x = sm.add_constant(rng.normal(size=400))
    y = x @ [0.2, 0.5] + 0.8 * rng.normal(size=50)[site] + rng.normal(size=400)
    right = sm.MixedLM(y[:392], x[:392], site[:392]).fit()
    found = draws(NORMAL, x, y, 1.0 * (site < 49), ClusterIndex(site))
    np.testing.assert_allclose(found.mode[0], right.fe_params, atol=0.005)
    np.testing.assert_allclose(found.coef.std(axis=0), right.bse_fe, rtol=0.09)
    assert found.effects[:, -1].std() == pytest.approx(right.cov_re[0, 0] ** 0.5, rel=0.09)


def test_a_term_with_many_levels_is_shrunk_as_in_a_mixed_model():
    rng = np.random.default_rng(0)
    site = np.arange(400) // 8
    x = sm.add_constant(rng.normal(size=400))
    y = x @ [0.2, 0.5] + 0.6 * rng.normal(size=50)[site] + rng.normal(size=400)
    right = sm.MixedLM(y, x, site).fit()
    prior = Prior(np.r_[1e-6, 1e-6, np.ones(50)], random_terms=(np.arange(2, 52),))
    regression = BayesianRegression(NORMAL, np.arange(52), prior, 1, None)
    for _ in range(5):
        regression.draw(np.hstack([x, np.eye(50)[site]])[None], y, np.ones(400), rng)
    effects = [effect.iloc[0] for effect in right.random_effects.values()]
    np.testing.assert_allclose(regression.mode[0], [*right.fe_params, *effects], atol=0.03)


def test_a_newton_step_does_not_overshoot_at_an_outlying_predictor():
    rng = np.random.default_rng(0)
    x = sm.add_constant(np.append(rng.normal(size=199), 30))
    y = rng.poisson(np.exp(x @ [0, 0.25]))
    regression = BayesianRegression(POISSON, np.arange(2), Prior(np.full(2, 1e-6)), 1, None)
    regression.draw(x[None], y, np.ones(200), rng)
    right = sm.GLM(y, x, sm.families.Poisson()).fit()
    np.testing.assert_allclose(regression.mode[0], right.params, atol=0.002)


@pytest.mark.parametrize(
    "distribution",
    [stats.gamma(2, loc=-2), stats.t(4), stats.uniform(-1, 2)],
    ids=lambda d: d.dist.name,
)
def test_residuals_keep_their_distribution_and_their_scores_invert(distribution):
    rng = np.random.default_rng(0)
    residuals = distribution.rvs(size=(2, 20_000), random_state=rng) / distribution.std()
    shape = ResidualShape(residuals, np.zeros((2, 20_000)), np.ones((2, 20_000)), rng)
    scores = np.linspace(-6, 6, 49)
    chain = np.arange(49) % 2
    drawn = shape.residual_at(scores, 0 * scores, chain)
    # The bootstrap's probabilities have a standard error of at most √(2 · 0.25 / 20,000) = 0.005.
    probabilities = distribution.cdf(drawn * distribution.std())
    np.testing.assert_allclose(probabilities, stats.norm.cdf(scores), atol=0.015)
    np.testing.assert_allclose(shape.score_at(drawn, 0 * scores, chain), scores, atol=1e-6)


@pytest.mark.parametrize("power", [0, 0.25, 0.5, 2])
def test_a_scale_inverts_and_is_linear_beyond_the_data(power):
    scale = VariableScale(power, shift=0.5, linear_above=10.0)
    values = np.array([0.0, 1.0, 9.999, 10.0, 20.0, 30.0])
    transformed = scale.transform(values)
    np.testing.assert_allclose(scale.back_transform(transformed), values, atol=1e-9)
    slopes = np.diff(transformed) / np.diff(values)
    np.testing.assert_allclose(slopes[3:], slopes[2], rtol=1e-3)


@pytest.mark.parametrize("noise", [1, 0.02])
def test_a_normal_pair_is_imputed_from_its_exact_conditional(noise):
    rng, n = np.random.default_rng(0), 4000
    s = rng.normal(size=n)
    y = s + noise * rng.normal(size=n)
    gone = rng.random(n) < expit(y - 1)
    variable = IncompleteVariable(
        np.where(gone, rng.choice(s[~gone], n), s), ~gone, gone, VariableScale()
    )
    outcome, ones = ModelledOutcome(NORMAL, y, np.ones(n, dtype=bool)), np.ones(n)
    intercept = PredictorBlock(ones[:, None], Role.UNPENALISED)
    stratum = Stratum((intercept,), (variable,), (lambda v, _: v[0][:, None],), (outcome,), ones)
    chains = Chains(stratum, 4, rng)
    for _ in range(10):
        chains.sweep()
    # Being missing depends on y alone, so the complete rows give the likelihood's maximum.
    right = sm.OLS(s[~gone], sm.add_constant(y[~gone])).fit()
    scores = (
        chains.imputed_values()[0] - right.predict(sm.add_constant(y[gone]))
    ) / right.scale**0.5
    np.testing.assert_allclose([scores.mean(), scores.std()], [0, 1], atol=0.08)
