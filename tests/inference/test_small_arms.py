"""The correction for an arm that has few participants or few clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import surrofuse as sf
from tests.helpers import make_design, silence, words

ESTIMATORS = [sf.IPW, sf.DoublyRobust, sf.TMLE, sf.SurrogateIndex]


def study(rng, treatment, noise=1.0):
    x = rng.normal(size=len(treatment))
    s = treatment + x / 2 + rng.normal(size=len(treatment))
    y = s + x + noise * rng.normal(size=len(treatment))
    return pd.DataFrame({"x": x, "t": treatment, "s": s, "y": y})


def frames(n_treated, n_control, noise=1.0, seed=0):
    rng = np.random.default_rng(seed)
    trial = study(rng, np.repeat([1, 0], [n_treated, n_control]))
    return trial.drop(columns="y"), study(rng, np.arange(400) % 2, noise)


def model(estimator, trial, obs, cluster=None, **options):
    options = {"outcome": "y ~ x + s", "propensity": "t ~ x"} | options
    return estimator(make_design(trial, obs, cluster=cluster), **options)


@pytest.mark.parametrize("sizes", [(10, 90), (90, 10), (12, 12)])
def test_a_plain_difference_of_means_gets_welchs_interval(sizes):
    # Without noise the outcome model is exact, so the estimate compares the arms' means of s + x.
    trial, obs = frames(*sizes, noise=0)
    share = sizes[0] / sum(sizes)
    fit = model(sf.IPW, trial, obs, propensity=share, normalize=True).fit()
    treated, control = (trial[trial["t"] == arm].eval("s + x") for arm in (1, 0))
    welch = stats.ttest_ind(treated, control, equal_var=False)
    assert fit.tvalues["ate"] == pytest.approx(welch.statistic)
    assert fit.pvalues["ate"] == pytest.approx(welch.pvalue)
    for name, values in (("mean_treated", treated), ("mean_control", control)):
        expected = stats.t.interval(0.95, len(values) - 1, values.mean(), stats.sem(values))
        np.testing.assert_allclose(fit.conf_int().loc[name], expected)
    assert "An arm is small, so the sandwich standard error is used" in words(fit.summary())
    assert "Welch-Satterthwaite" in words(fit.summary())


def test_clusters_of_equal_size_get_welchs_interval_for_their_means():
    trial, obs = frames(48, 240, noise=0)
    trial["site"] = np.arange(288) // 8
    obs["site"] = 100 + np.arange(400)
    fit = model(sf.IPW, trial, obs, "site", propensity=1 / 6, normalize=True).fit()
    means = trial.eval("h = s + x").groupby("site")["h"].mean()
    welch = stats.ttest_ind(means[:6], means[6:], equal_var=False)
    assert fit.pvalues["ate"] == pytest.approx(welch.pvalue)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("sizes", [(25, 25), (120, 60), (200, 1800)])
def test_arms_that_are_large_enough_keep_the_normal_interval(estimator, sizes):
    fit = model(estimator, *frames(*sizes)).fit()
    assert fit.df_inference == np.inf
    assert fit.cov_type == ("sandwich" if estimator in (sf.TMLE, sf.DoublyRobust) else "plugin")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_interval_does_not_depend_on_which_arm_is_called_treated(estimator):
    trial, obs = frames(15, 100)
    fit = model(estimator, trial, obs).fit()
    swapped = model(estimator, trial.eval("t = 1 - t"), obs.eval("t = 1 - t")).fit()
    assert 5 < fit.df_inference < 40
    np.testing.assert_allclose(fit.conf_int().loc["ate"], -swapped.conf_int().loc["ate"][::-1])


def test_a_small_arm_does_not_rename_the_columns_that_a_script_reads():
    small = model(sf.TMLE, *frames(15, 100)).fit()
    large = model(sf.TMLE, *frames(100, 100)).fit()
    assert list(small.summary_frame()) == list(large.summary_frame())
    assert "P>|t|" in str(small.summary())


@pytest.mark.parametrize("how", [{"cov_type": "plugin"}, {"small_sample": False}])
def test_an_uncorrected_interval_is_given_as_asked_with_a_warning(how):
    ipw = model(sf.IPW, *frames(15, 100))
    with pytest.warns(sf.InferenceWarning, match="treated arm .* only 15 rows.* too short"):
        fit = ipw.fit(**how)
    assert fit.df_inference == np.inf
    assert 115 * fit.bse["ate"] ** 2 == pytest.approx(fit.variance_components["total"])
    ipw.fit("sandwich", small_sample=True)  # The warning's advice gives no warning.


def test_an_arm_that_its_model_saturates_is_warned_of():
    trial, obs = frames(90, 9)
    rng = np.random.default_rng(1)
    extra = [f"z{j}" for j in range(8)]
    for frame in (trial, obs):
        frame[extra] = rng.normal(size=(len(frame), 8))
    outcome = "y ~ x + s + " + " + ".join(extra)
    with silence(sf.OverlapWarning), pytest.warns(sf.InferenceWarning, match="only 9 rows.*fewer"):
        model(sf.TMLE, trial, obs, outcome=outcome, propensity=10 / 11).fit()


def test_a_skewed_surrogate_in_a_small_arm_is_warned_of():
    trial, obs = (frame.assign(s=np.exp(frame["s"])) for frame in frames(12, 300))
    obs["y"] += obs["s"]
    with silence(sf.OverlapWarning), pytest.warns(sf.InferenceWarning, match="skewed"):
        model(sf.TMLE, trial, obs, propensity=12 / 312).fit()


@pytest.mark.parametrize("estimator", [sf.IPW, sf.TMLE])
def test_a_simulation_study_gives_each_draw_the_interval_of_its_own_fit(estimator):
    draws = []

    def generate(rng, n_rct, n_obs):
        draws.append(frames(rng.choice([14, 60]), 60, seed=rng.integers(1000)))
        return draws[-1]

    scenario = sf.simulation.Scenario("mixed", generate, tau=1)
    specification = sf.simulation.Specification(estimator, outcome="y ~ x + s", propensity="t ~ x")
    table = sf.simulation.run_study(scenario, {"fit": specification}, n_rep=8, seed=1, alpha=0.4)
    with silence():
        fits = [model(estimator, *draw).fit() for draw in draws]
    assert {np.isfinite(fit.df_inference) for fit in fits} == {True, False}
    assert table["mean_se"][0] == pytest.approx(np.mean([fit.bse["ate"] for fit in fits]))
    covered = [fit.test(1)["pvalue"] > 0.4 for fit in fits]
    assert table["coverage"][0] == pytest.approx(np.mean(covered))
