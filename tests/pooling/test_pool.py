"""Rubin's rules, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surrofuse as sf
from tests.combinations.study import OBS, RCT
from tests.combinations.study import censored as fused
from tests.helpers import ON_REGISTRY, frames, make_design, make_model, mild_design, silence, words
from tests.survival_case import CASE
from tests.survival_case import model as censored


def imputed(m=5, **options):
    rng = np.random.default_rng(0)
    rct, obs = (f.assign(ward=f.index // 8 + 100 * k) for k, f in enumerate(frames()))
    for _ in range(m):
        drawn = obs["y"].mask(obs.index < 100, obs["y"] + rng.normal(size=400))
        yield make_design(rct, obs.assign(y=drawn), **options)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "ward"])
@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_rubins_and_barnard_and_rubins_formulas(kind, cluster):
    fits = [make_model(kind, design).fit() for design in imputed(cluster=cluster)]
    pooled = sf.pool(fits)
    q, u = np.array([(fit.params["ate"], fit.bse["ate"] ** 2) for fit in fits]).T
    total, r = u.mean() + 1.2 * q.var(ddof=1), 1.2 * q.var(ddof=1) / u.mean()
    df, complete = 4 * (1 + 1 / r) ** 2, 1
    if cluster:
        observed = 20 / 22 * 19 / (1 + r)
        df, complete = df * observed / (df + observed), 20 / 22
    ours = pooled.params, pooled.bse**2, pooled.df_inference, pooled.fmi, pooled.pvalues
    p = 2 * stats.t.sf(abs(q.mean()) / total**0.5, df)
    expected = q.mean(), total, df, 1 - (df + 1) / (df + 3) / complete / (r + 1), p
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
    with silence(sf.InferenceWarning):
        both = {"whole": fit, "imputed": sf.pool([fit, fit])}
    text = " ".join(str(sf.compare({"A": both, "B": both})).split())
    assert "sandwich for 'whole'; sandwich, pooled for 'imputed'." in text


def rubin(values, variances):
    m, between = len(values), np.var(values, axis=0, ddof=1)
    total = np.mean(variances, axis=0) + (1 + 1 / m) * between
    return np.mean(values, axis=0), np.sqrt(total), (m - 1) * (total / (1 + 1 / m) / between) ** 2


@pytest.fixture(scope="module")
def copies():
    rng = np.random.default_rng(0)
    noisy = (
        [f.assign(s=f.s + 0.5 * rng.normal(size=len(f))) for f in (RCT, OBS)] for _ in range(4)
    )
    return [fused(*data).fit() for data in noisy]


@pytest.mark.parametrize("name", ["risk_ratio", "odds_ratio"])
def test_ratios_are_pooled_on_the_log_scale(copies, name):
    each = pd.DataFrame([getattr(fit, name)() for fit in copies])
    log, se, df = rubin(np.log(each["estimate"]), each["se_log"] ** 2)
    expected = [np.exp(log), se, *np.exp(stats.t.interval(0.95, df, log, se))]
    np.testing.assert_allclose(getattr(sf.pool(copies), name)()[:4], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        lambda fit: fit.curve([1, 2, 4]).table,
        lambda fit: fit.subgroups("sex").table,
        lambda fit: fit.sensitivity([-0.5, 0.5], 0.2),
    ],
)
def test_tables_follow_rubins_rules(copies, table):
    each, pooled = list(map(table, copies)), table(sf.pool(copies))
    mean, se, df = rubin([t["estimate"] for t in each], [t["se"] ** 2 for t in each])
    np.testing.assert_allclose(
        pooled[["estimate", "se", "ci_upper"]].T, [mean, se, stats.t.isf(0.025, df, mean, se)]
    )


@pytest.mark.slow
def test_the_pooled_test_of_two_subgroups_is_rubins_for_their_difference(copies):
    tables = [fit.subgroups("sex") for fit in copies]
    gaps = np.array([report.table["estimate"].diff().iloc[1] for report in tables])
    mean, se, df = rubin(gaps, (gaps / stats.norm.isf([r.pvalue / 2 for r in tables])) ** 2)
    assert sf.pool(copies).subgroups("sex").pvalue == pytest.approx(
        2 * stats.t.sf(abs(mean / se), df)
    )


@pytest.mark.slow
def test_a_pooled_result_is_a_whole_result(copies):
    pooled = sf.pool(copies)
    shift = pooled.tipping_points().loc["control", "ci_upper"]
    assert pooled.sensitivity(control=shift)["ci_upper"][0] == pytest.approx(0, abs=1e-6)
    assert f"{pooled.params['ate']:.3f}" in pooled.tipping_sentence()
    assert pooled.test()["pvalue"] == pytest.approx(pooled.pvalues["ate"])
    np.testing.assert_allclose(np.diag(pooled.cov_params()), pooled.bse**2)
    np.testing.assert_allclose(
        pooled.overlap().balance, sum(f.overlap().balance for f in copies) / 4
    )
    for test in ("test_exchangeability", "test_direct_effect"):
        each = [getattr(fit, test)().table.iloc[0] for fit in copies]
        expected = rubin([row["estimate"] for row in each], [row["se"] ** 2 for row in each])
        np.testing.assert_allclose(getattr(pooled, test)().table.iloc[0, :2], expected[:2])
        with silence(sf.InferenceWarning):
            twice = getattr(sf.pool([copies[0]] * 2), test)().pvalue
        assert twice == pytest.approx(getattr(copies[0], test)().pvalue, rel=1e-3)
    assert pooled.plot_overlap()
    assert pooled.plot_balance()
    assert pooled.plot_variance()
    assert pooled.plot_sensitivity(treated=[0, 1], control=[0, 1])
    assert pooled.curve([2, 4]).plot()
    assert sf.borrow(pooled, pooled, np.inf).table["se"].iloc[0] == pytest.approx(pooled.bse["ate"])


def test_a_doubt_that_several_imputations_raise_is_given_once_with_their_count():
    rct, obs = frames("binary")
    with silence(sf.OutcomeWarning):
        fits = [
            make_model("tmle", make_design(rct, obs.assign(y=obs.y * (1 - k * obs.t)))).fit()
            for k in (1, 1, 0)
        ]
    text = words(sf.pool(fits).summary())
    assert text.count("Warning: ") == 1
    assert "In 2 of 3 imputations" in text


def test_identical_imputations_are_warned_of_and_have_the_variance_of_one():
    fit = make_model("tmle", mild_design()).fit()
    with pytest.warns(sf.InferenceWarning, match="3 fits have identical estimates") as caught:
        pooled = sf.pool([fit] * 3)
    assert caught[0].filename == __file__
    assert "identical" in words(pooled.summary())
    np.testing.assert_allclose(pooled.bse, fit.bse)


def test_completed_gives_back_each_fits_design():
    designs = list(imputed(2))
    pooled = sf.pool(make_model("ipw", design).fit() for design in designs)
    pd.testing.assert_frame_equal(pooled.completed(1).data, designs[1].data)
    assert repr(pooled.completed(1)) == repr(designs[1])
