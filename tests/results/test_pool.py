"""Rubin's rules, against their formulas."""

import numpy as np
import pytest
from scipy import stats

import surrofuse as sf
from tests.estimators.test_censored import CASE
from tests.estimators.test_censored import model as censored
from tests.helpers import KINDS, frames, make_design, make_model, mild_design


def imputed(m=5, **options):
    rng = np.random.default_rng(0)
    rct, obs = (f.assign(ward=f.index // 8 + 100 * k) for k, f in enumerate(frames()))
    for _ in range(m):
        drawn = obs["y"].mask(obs.index < 100, obs["y"] + rng.normal(size=400))
        yield make_design(rct, obs.assign(y=drawn), **options)


@pytest.mark.parametrize("cluster", [None, "ward"])
@pytest.mark.parametrize("kind", [*KINDS, "tmle"])
def test_rubins_and_barnard_and_rubins_formulas(kind, cluster):
    fits = [make_model(kind, design).fit() for design in imputed(cluster=cluster)]
    pooled = sf.pool(fits)
    q, u = np.array([(fit.params["ate"], fit.bse["ate"] ** 2) for fit in fits]).T
    total, r = u.mean() + 1.2 * q.var(ddof=1), 1.2 * q.var(ddof=1) / u.mean()
    df = 4 * (1 + 1 / r) ** 2
    if cluster:
        observed = 20 / 22 * 19 / (1 + r)
        df = df * observed / (df + observed)
    ours = pooled.params, pooled.bse**2, pooled.df_inference, pooled.fmi, pooled.pvalues
    p = 2 * stats.t.sf(abs(q.mean()) / total**0.5, df)
    expected = q.mean(), total, df, (r + 2 / (df + 3)) / (r + 1), p
    np.testing.assert_allclose([series["ate"] for series in ours], expected)
    interval = stats.t.interval(0.9, df, q.mean(), total**0.5)
    np.testing.assert_allclose(pooled.conf_int(0.1).loc["ate"], interval)
    row = sf.compare({"pooled": pooled, "first": fits[0]}, alpha=0.1).frame.iloc[0]
    np.testing.assert_allclose(
        row[["ci_lower", "ci_upper", "pvalue"]].astype(float), [*interval, p]
    )
    assert f"{pooled.fmi['ate']:.1%}" in str(pooled.summary())


def test_censored_and_resampled_fits():
    data = [CASE.assign(x=CASE["x"].mask(CASE.index < 30, value)) for value in (-0.2, 0.2)]
    fits = [censored("ipw", frame).fit(n_boot=20, seed=0) for frame in data]
    assert sf.pool(fits).params["ate"] == pytest.approx(np.mean([f.params["ate"] for f in fits]))
    with pytest.raises(sf.FusionError, match="endpoint"):
        sf.pool([fits[0], censored("ipw", data[1], horizon=4).fit(n_boot=20, seed=0)])


@pytest.mark.parametrize(
    ("kind", "options", "pattern"),
    [
        ("ipw", {}, "estimator is 'Doubly robust' in fit 1 and 'IPW' in fit 2"),
        ("dr", {"y": "I(2 * y)"}, "outcome formula"),
        ("dr", {"normalize": True}, "normalize"),
        ("dr", {"adjust_on": "trial"}, "adjustment"),
    ],
)
def test_different_models_are_refused(kind, options, pattern):
    fit = make_model("dr", mild_design()).fit()
    with pytest.raises(sf.FusionError, match=pattern):
        sf.pool([fit, make_model(kind, mild_design(), **options).fit()])
    with pytest.raises(sf.FusionError, match="at least 2"):
        sf.pool([fit])


def test_a_comparison_says_which_endpoint_was_pooled():
    design = sf.simulation.paper_case(1).design(seed=1)
    fit = sf.TMLE(design, outcome="y ~ x1 + s", propensity=0.5).fit()
    both = {"whole": fit, "imputed": sf.pool([fit, fit])}
    text = " ".join(str(sf.compare({"A": both, "B": both})).split())
    assert "sandwich for 'whole'; sandwich, pooled for 'imputed'." in text
