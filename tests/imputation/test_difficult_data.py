"""Imputation of skewed and bounded columns, with weights and many levels, and when it goes wrong.

Most tests compare the imputed values with the true values that were removed.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import surrofuse as sf
from surrofuse.imputation.sampler import convergence
from surrofuse.imputation.sampler.chains import Chains
from tests.helpers import make_design, silence

pytestmark = pytest.mark.slow


def people(rng, n):
    return pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(2, size=n)})


def impute(rct, obs, outcome="y ~ x + s", roles=None, auxiliary=None, **options):
    design = make_design(rct.drop(columns=["y", "time"], errors="ignore"), obs, **roles or {})
    options = {"propensity": 0.5} | options
    model = sf.TMLE(design, outcome=outcome, missing="impute", **options)
    return model.fit(n_imputations=4, seed=0, auxiliary=auxiliary, progress=False)


def imputed_in_trial(rng, rct, gone, **options):
    """Remove the trial's surrogate from some rows, and return all the draws for those rows."""
    rct = rct.assign(y=rct.s / rct.s.std() + rng.normal(size=len(rct)))
    with silence(sf.OverlapWarning):
        result = impute(rct.assign(s=rct.s.mask(gone)), rct[:1000], **options)
    return np.concatenate([result.completed(k).data.s[: len(rct)][gone] for k in range(4)])


def score_out_of_100(rng, location):
    mean = expit(1 + location)
    return (100 * rng.beta(5 * mean, 5 - 5 * mean)).round()


SURROGATES = {
    "log-normal": lambda rng, location: np.exp(location + rng.normal(size=len(location))),
    "additive skew": lambda rng, location: 3 + location + rng.exponential(size=len(location)),
    "heavy tails": lambda rng, location: location + rng.standard_t(3, len(location)),
    "count": lambda rng, location: 1.0 * rng.negative_binomial(2, 2 / (2 + np.exp(1 + location))),
    "score": score_out_of_100,
}


@pytest.mark.parametrize("kind", SURROGATES)
def test_imputed_values_have_the_distribution_of_the_true_ones(kind):
    rng = np.random.default_rng(0)
    rct = people(rng, 16_000)
    rct["s"] = SURROGATES[kind](rng, 0.5 * rct.x + 0.3 * rct.t)
    gone = rng.random(len(rct)) < expit(rct.x - 0.7)
    drawn = imputed_in_trial(rng, rct, gone)
    # A share of the 5,700 true values differs from the model's with a standard error under 0.01.
    for cut_off in rct.s[gone].quantile([0.1, 0.3, 0.5, 0.7, 0.9]):
        assert np.mean(drawn <= cut_off) == pytest.approx(np.mean(rct.s[gone] <= cut_off), abs=0.03)
    if kind == "score":
        assert drawn.max() == 100


def test_a_skewed_surrogate_follows_its_skewed_baseline():
    rng = np.random.default_rng(0)
    rct = people(rng, 6000)
    rct["x"] = np.exp(rct.x)
    rct["s"] = rct.x * np.exp(0.4 * rng.normal(size=len(rct)))
    gone = rng.random(len(rct)) < expit(np.log(rct.x) - 0.7)
    log_ratios = np.log(imputed_in_trial(rng, rct, gone) / np.tile(rct.x[gone], 4))
    np.testing.assert_allclose([log_ratios.mean(), log_ratios.std()], [0, 0.4], atol=0.04)


def test_a_coarse_score_keeps_its_variance():
    rng = np.random.default_rng(0)
    rct = people(rng, 16_000)
    rct["s"] = (1.5 * rct.x + 0.5 * rng.normal(size=len(rct))).round()
    gone = rng.random(len(rct)) < 0.4
    residuals = imputed_in_trial(rng, rct, gone) - np.tile(1.5 * rct.x[gone], 4)
    # Rounding adds 1/12 to the variance of 0.25. Rounding twice would give 0.42.
    assert residuals.var() == pytest.approx(0.25 + 1 / 12, abs=0.025)


def test_many_useless_levels_do_not_shrink_a_real_slope():
    rng = np.random.default_rng(0)
    rct = people(rng, 800)
    rct["s"] = 2 * rct.x + rng.normal(size=len(rct))
    rct["site"] = [f"site {k}" for k in rng.integers(120, size=len(rct))]
    gone = rng.random(len(rct)) < expit(2 * rct.x - 1)
    drawn = imputed_in_trial(rng, rct, gone, auxiliary=["site"])
    assert drawn.mean() == pytest.approx(rct.s[gone].mean(), abs=0.25)  # The SE is 0.09.


@pytest.mark.parametrize("also_on_s", [False, True])
def test_sampling_on_the_outcome_does_not_count_the_outcome_twice(also_on_s):
    rng = np.random.default_rng(0)
    everyone = people(rng, 16_000)
    everyone["s"] = rng.normal(size=len(everyone))
    everyone["y"] = 1 * (rng.random(len(everyone)) < expit(0.6 * everyone.s - 1.5))
    everyone["w"] = 4.0 - 3 * everyone.y
    if also_on_s:
        everyone["w"] *= np.exp(0.3 * (everyone.s + rng.normal(size=len(everyone))))
    obs = everyone[rng.random(len(everyone)) * everyone.w < 1].reset_index(drop=True)
    gone = rng.random(len(obs)) < 0.45
    rct = everyone[:300].drop(columns="w")
    with silence(sf.OverlapWarning):
        result = impute(rct, obs.assign(s=obs.s.mask(gone)), roles={"weights": "w"})
    filled = obs.assign(s=result.completed(0).data.s[300:].to_numpy())[gone]
    # With 2,800 rows, each of these means differs by chance with a standard error under 0.06.
    groups = [obs.y, obs.w > obs.groupby("y").w.transform("median")]
    found, right = (rows.groupby(groups).s.mean() for rows in (filled, obs[gone]))
    np.testing.assert_allclose(found, right, atol=0.17)


def test_cox_models_are_stable_with_matched_sets_as_clusters():
    rng = np.random.default_rng(0)
    sets = np.arange(2000) // 5
    obs = pd.DataFrame({"x": rng.normal(size=400)[sets], "set": sets})
    obs["t"] = 1 * (obs.index % 5 == 0)
    obs["s"] = rng.normal(size=2000)
    event = rng.exponential(100 * np.exp(-obs.x - 0.3 * obs.s))
    # A set's members are censored almost together, so the censoring model has enormous effects.
    end = rng.gamma(2, 3.5, 400)[sets] + rng.uniform(0, 0.3, 2000)
    obs = obs.assign(time=np.minimum(event, end), y=1 * (event < end))
    gaps = obs.assign(s=obs.s.mask(rng.random(2000) < 0.4))
    rct = obs[:300].assign(set=obs.set + 1000)
    options = {"roles": {"cluster": "set"}, "horizon": 5, "propensity": 0.2}
    with silence(sf.OverlapWarning):
        result = impute(rct, gaps, "Surv(time, y) ~ x + s", **options)
    drawn = np.array([result.completed(k).data.s[300:][gaps.s.isna().to_numpy()] for k in range(4)])
    np.testing.assert_allclose(drawn.std(axis=1), 1, atol=0.15)
    assert np.abs(drawn).max() < 5


def test_one_stray_chain_is_not_convergence():
    rng = np.random.default_rng(0)
    history = np.stack([rng.normal(size=(12, 5, 3)), np.ones((12, 5, 3))], axis=1)
    assert convergence._chains_agree(history)
    history[:, 0, 2, 1] += 20
    assert convergence._has_stopped_drifting(history)
    assert not convergence._chains_agree(history)


def simple_study():
    rng = np.random.default_rng(0)
    rows = people(rng, 600)
    rows["s"] = rows.x + rng.normal(size=600)
    rows["y"] = rows.s + rng.normal(size=600)
    return rows.assign(s=rows.s.mask(rows.index % 5 == 0))


def test_a_value_far_outside_the_observed_ones_is_warned_of():
    obs = simple_study()
    rct = obs.assign(x=obs.x.mask(obs.index == 0, 40))
    with pytest.warns(sf.FusionWarning) as caught:
        result = impute(rct, obs)
    [warning] = [each for each in caught if "far outside its observed range" in str(each.message)]
    assert warning.category is sf.InputWarning
    assert "Column 's'" in str(warning.message)
    assert "trial frame" in str(warning.message)
    assert "far outside" in " ".join(str(result.summary()).split())


def test_a_numerical_breakdown_names_the_column(monkeypatch):
    def singular(_chains):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(Chains, "sweep", singular)
    with pytest.raises(sf.FusionError, match="impute 's' in the trial frame have no finite"):
        impute(simple_study(), simple_study())


def test_a_column_cannot_be_imputed_in_one_frame_and_filled_in_the_other():
    rows = simple_study()
    rows["lab"] = rows.x.mask(rows.index % 7 == 0) ** 2
    with pytest.raises(sf.FusionError, match="'lab' would be imputed in one frame"):
        impute(rows, rows, "y ~ x + s + lab.fillna(0)", propensity="t ~ lab")


def test_a_huge_count_calls_for_a_large_surrogate_in_its_row():
    rng = np.random.default_rng(0)
    rct, obs = people(rng, 300), people(rng, 1200)
    for frame in (rct, obs):
        frame["s"] = np.exp(0.4 * frame.x + 0.9 * rng.normal(size=len(frame)))
    obs.loc[0, "s"] = 60.0
    obs["y"] = rng.poisson(np.exp(0.12 * obs.s) * rng.gamma(4, 0.25, len(obs)))
    with silence(sf.FusionWarning):
        result = impute(rct, obs.assign(s=obs.s.mask(obs.index % 3 == 0)), family="poisson")
    draws = [result.completed(k).data.s.iloc[len(rct)] for k in range(4)]
    np.testing.assert_allclose(draws, 60, rtol=0.5)


def test_decimal_values_are_imputed_as_the_same_values_in_another_unit():
    draws = []
    for divisor in (1, 10):
        rng = np.random.default_rng(0)
        rct = people(rng, 1000)
        rct["s"] = np.round(12 + 0.5 * rct.x + 1.4 * rng.normal(size=1000)) / divisor
        draws.append(imputed_in_trial(rng, rct, rct.index % 3 == 0))
    np.testing.assert_array_equal(draws[1], draws[0] / 10)


def test_a_spike_inside_the_range_keeps_its_share():
    rng = np.random.default_rng(0)
    rct = people(rng, 1500)
    rct["s"] = np.where(rng.random(1500) < 0.6, 0, 1 + 0.3 * rct.x + rng.normal(size=1500))
    draws = imputed_in_trial(rng, rct, rct.index % 3 == 0)
    assert (draws == 0).mean() == pytest.approx(0.6, abs=0.06)


def test_a_percentage_that_no_row_has_at_its_top_stays_within_100():
    rng = np.random.default_rng(0)
    rct = people(rng, 120)
    rct["s"] = np.round(100 * expit(1 + 0.5 * rct.x + rng.normal(size=120))).clip(upper=98)
    assert imputed_in_trial(rng, rct, rct.index % 3 == 0).max() <= 100


def test_an_outcome_with_heavy_tails_does_not_inflate_a_skewed_surrogate():
    rng = np.random.default_rng(0)
    rct, obs = people(rng, 300), people(rng, 4000)
    for frame in (rct, obs):
        frame["s"] = np.exp(0.3 * frame.x + 0.8 * rng.normal(size=len(frame)))
    obs["y"] = obs.s + 2 * np.exp(rng.normal(size=4000))
    gone = rng.random(4000) < np.where(obs.y > obs.y.quantile(0.9), 0.7, 0.2)
    with silence(sf.FusionWarning):
        result = impute(rct, obs.assign(s=obs.s.mask(gone)))
    draws = [result.completed(k).data.s[len(rct) :][gone].mean() for k in range(4)]
    assert np.mean(draws) == pytest.approx(obs.s[gone].mean(), rel=0.1)
