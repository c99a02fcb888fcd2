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
    Stratum,
    VariableScale,
)
from surrofuse.imputation.sampler.likelihoods import BINOMIAL, NORMAL, POISSON
from surrofuse.imputation.sampler.posterior import BayesianRegression
from surrofuse.imputation.sampler.residual_shape import ResidualShape

CHAINS = 1000
"""So a drawn standard deviation is known to 2.2%, and a mean to 3.2% of one."""


def draws(likelihood, x, y, weights, clusters=None):
    flat = np.full(x.shape[1], 1e-6)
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


@pytest.mark.parametrize("sign", [1, -1])
def test_residuals_keep_their_skew_and_their_scores_invert(sign):
    rng, scores = np.random.default_rng(0), stats.norm.ppf(np.linspace(0, 1, 20001)[1:-1])
    residuals, chain = sign * (rng.gamma(2, size=(1, 5000)) - 2), np.zeros(len(scores), dtype=int)
    shape = ResidualShape(residuals, rng.normal(size=(1, 5000)), np.ones((1, 5000)))
    drawn = shape.residual_at(scores, 0 * scores, chain)
    np.testing.assert_allclose([drawn.mean(), drawn.std()], [0, 1], atol=0.01)
    assert stats.skew(drawn) == pytest.approx(sign * 2**0.5, rel=0.15)
    np.testing.assert_allclose(shape.score_at(drawn, 0 * scores, chain), scores, atol=1e-8)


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
    stratum = Stratum(ones[:, None], (variable,), (lambda v, _: v[0][:, None],), (outcome,), ones)
    chains = Chains(stratum, 4, rng)
    for _ in range(10):
        chains.sweep()
    # Being missing depends on y alone, so the complete rows give the likelihood's maximum.
    right = sm.OLS(s[~gone], sm.add_constant(y[~gone])).fit()
    scores = (
        chains.imputed_values()[0] - right.predict(sm.add_constant(y[gone]))
    ) / right.scale**0.5
    np.testing.assert_allclose([scores.mean(), scores.std()], [0, 1], atol=0.08)
