"""With population="obs", rows that lack only the outcome stay in the target population."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import surrofuse as sf
from tests.helpers import arm_means, assert_same, make_design, words
from tests.reports import read_back

CENSORED = {"outcome": "Surv(time, status) ~ x + s", "horizon": 4}


def draw_study(seed, n):
    """The effect is 1 + x. `lost` flags rows whose outcome is missing at random, given x, s, t."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    t = rng.permutation(n) % 2
    s = t * (1 + x) + rng.normal(size=n)
    y = s + x + rng.normal(size=n)
    event = rng.exponential(5 * np.exp(-0.3 * s))
    return pd.DataFrame(
        {
            "x": x,
            "t": t,
            "s": s,
            "y": y,
            "time": np.minimum(event, 5),
            "status": 1.0 * (event <= 5),
            "died": 1.0 * (event <= 4),
            "w": rng.uniform(0.5, 2, n),
            "site": 1000 * seed + np.arange(n) % 40,
            "group": rng.choice(["a", "b"], n),
            "lost": rng.random(n) < expit(0.8 * x + 0.2 * s - 0.3 * t - 0.8),
        }
    )


def without(frame, columns, flags):
    return frame.assign(**{name: frame[name].mask(flags) for name in columns})


OUTCOMES = ["y", "time", "status", "died"]
RCT = draw_study(1, 300).drop(columns=OUTCOMES)
COMPLETE = draw_study(2, 600)
OBS = without(COMPLETE, OUTCOMES, COMPLETE.lost)
N_LOST = COMPLETE.lost.sum()


def model(rct=RCT, obs=OBS, roles=None, **options):
    defaults = {"outcome": "y ~ x + s", "propensity": 0.5, "population": "obs", "missing": "drop"}
    return sf.DoublyRobust(make_design(rct, obs, **(roles or {})), **defaults | options)


def with_statsmodels(weights=None, normalize=False, summed=None, shift=(0, 0)):
    """The two arm means. `weights` and `summed` have a value for each stacked row."""
    data = pd.concat([RCT.assign(g=1), OBS.assign(g=0)], ignore_index=True)
    data["w"] = 1.0 if weights is None else weights
    trial = data.g == 1
    has_outcome = data.y.notna()
    in_sums = data.w if summed is None else data.w * summed

    def predict(formula, rows, family):
        glm = smf.glm(formula, data[rows], family=family, var_weights=data.w[rows])
        return glm.fit(tol=1e-12).predict(data)

    def total(rows, weight, value):
        weight = (in_sums * weight)[rows]
        return (weight * value[rows]).sum() / (weight if normalize else in_sums[~trial]).sum()

    participation = predict("g ~ x", data.index >= 0, sm.families.Binomial())
    transport = (1 - participation) / participation
    means = []
    for t, delta in zip((1, 0), shift, strict=True):
        arm = data.t == t
        outcome = predict("y ~ x + s", arm & has_outcome, sm.families.Gaussian())
        data["mu"] = outcome + delta
        adjustment = predict("mu ~ x", arm & trial, sm.families.Gaussian())
        selection = predict("g ~ x + s", arm & (trial | has_outcome), sm.families.Binomial())
        odds = selection / (1 - selection)
        means.append(
            total(~trial, 1, adjustment)
            + total(arm & trial, transport / 0.5, data.mu - adjustment)
            + total(arm & has_outcome, transport * odds / 0.5, data.y - outcome)
        )
    return np.array(means)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_estimate_is_that_of_plain_statsmodels(normalize, weighted):
    roles = {"weights": "w"} if weighted else {}
    weights = np.r_[RCT.w / RCT.w.mean(), OBS.w / OBS.w.mean()] if weighted else None
    fit = model(roles=roles, normalize=normalize).fit()
    np.testing.assert_allclose(arm_means(fit), with_statsmodels(weights, normalize), rtol=1e-7)


def test_the_clustered_sandwich_is_the_derivative_by_the_weights():
    rct, obs = (
        frame.assign(site=frame.site // 1000 * 10 + frame.index % 3) for frame in (RCT, OBS)
    )
    with pytest.warns(sf.InferenceWarning, match="only 3 clusters"):
        fit = model(rct, obs, {"cluster": "site"}).fit(small_sample=False)
    sites = np.r_[rct.site, obs.site]
    slopes = []
    for site in np.unique(sites):
        up, down = (with_statsmodels(1 + step * (sites == site)) for step in (1e-4, -1e-4))
        slopes.append((up - down) @ [1, -1] / 2e-4)
    by_source = np.reshape(slopes, (2, 3))
    centred = by_source - by_source.mean(axis=1, keepdims=True)
    assert fit.bse["ate"] == pytest.approx(np.linalg.norm(centred), rel=1e-4)


def test_the_bootstrap_agrees_with_the_sandwich():
    resampled = model().fit(n_boot=400, seed=1)
    assert resampled.bse["ate"] == pytest.approx(model().fit().bse["ate"], rel=0.15)


def test_a_subgroup_has_its_rows_without_an_outcome():
    table = model().fit().subgroups("group").table
    expected = with_statsmodels(summed=np.r_[RCT.group, OBS.group] == "a")
    assert table["estimate"].iloc[0] == pytest.approx(expected @ [1, -1], rel=1e-7)


def test_a_sensitivity_shift_applies_to_the_whole_population():
    table = model().fit().sensitivity(treated=0.5, control=-0.2)
    expected = with_statsmodels(shift=(0.5, -0.2))
    assert table["estimate"].iloc[0] == pytest.approx(expected @ [1, -1], rel=1e-7)


def test_a_censored_outcome_without_censoring_is_the_binary_one():
    binary = model(outcome="died ~ x + s").fit()
    lacks_time = COMPLETE.lost & (COMPLETE.index % 2 == 0)
    obs = without(without(COMPLETE, ["time"], lacks_time), ["status"], COMPLETE.lost & ~lacks_time)
    censored = model(obs=obs, **CENSORED).fit()
    assert_same(censored, binary, rtol=1e-6)
    earlier = model(obs=obs, **CENSORED | {"horizon": 2}).fit()
    assert censored.curve([2]).table["estimate"].iloc[0] == pytest.approx(earlier.params["ate"])


@pytest.mark.parametrize("options", [{}, CENSORED])
def test_imputing_with_nothing_to_impute_is_dropping(options):
    imputed = model(missing="impute", **options).fit(seed=1)
    assert_same(imputed, model(**options).fit())


@pytest.mark.parametrize("options", [{}, CENSORED])
def test_rows_that_lack_the_surrogate_too_are_imputed_and_kept(options):
    """No model reads their surrogate, so the estimate is as if they had it."""
    obs = without(OBS, ["s"], OBS.lost)
    imputed = model(obs=obs, missing="impute", **options).fit(n_imputations=2, seed=1)
    np.testing.assert_allclose(imputed.params, model(**options).fit().params, rtol=1e-6)


def test_dropping_them_instead_warns_that_the_population_has_changed():
    obs = without(OBS, ["s"], OBS.lost)
    with pytest.warns(sf.InputWarning, match="moves the mean of 'x'.*pass missing='impute'"):
        model(obs=obs).fit()
    at_random = without(OBS, ["s"], OBS.index % 5 == 0)
    assert_same(model(obs=at_random).fit(), model(obs=OBS[OBS.index % 5 > 0]).fit())


def test_a_row_without_an_outcome_or_a_treatment_does_not_stop_imputation():
    unusable = OBS.lost & (OBS.index < 30)
    imputed = model(obs=without(OBS, ["t"], unusable), missing="impute").fit(seed=1)
    assert_same(imputed, model(obs=OBS[~unusable]).fit())


def test_a_missing_baseline_of_the_outcome_is_a_missing_outcome():
    obs = without(COMPLETE.assign(before=0.0), ["before"], COMPLETE.lost)
    assert_same(model(obs=obs, outcome="I(y - before) ~ x + s").fit(), model().fit())


@pytest.mark.parametrize(
    "options",
    [{}, {"learners": {"outcome": LinearRegression()}}],
    ids=["regressions", "learners"],
)
def test_the_effect_is_that_of_the_whole_observational_population(options):
    obs = draw_study(4, 8000)
    rct = draw_study(3, 8000).drop(columns=OUTCOMES)
    fit = model(rct, without(obs, OUTCOMES, obs.lost), **options).fit(seed=1)
    assert abs(fit.params["ate"] - 1) < 3 * fit.bse["ate"] < 0.15
    # Among the rows with an outcome the effect is clearly smaller, since it is 1 + x.
    assert obs.x[~obs.lost].mean() < -3 * fit.bse["ate"]


def test_a_wrong_outcome_model_is_corrected_by_the_selection_model():
    """With a binary x and s the selection model is saturated, but the outcome model lacks x:s."""
    rng = np.random.default_rng(0)
    frames = []
    for probability_of_x in (0.5, 0.3):
        x = 1 * (rng.random(20_000) < probability_of_x)
        t = rng.integers(2, size=len(x))
        s = 1 * (rng.random(len(x)) < 0.3 + 0.4 * t)
        y = 4 * x * s + rng.normal(size=len(x))
        lost = rng.random(len(x)) < 0.1 + 0.7 * x * s * t
        frames.append(pd.DataFrame({"x": x, "t": t, "s": s, "y": np.where(lost, np.nan, y)}))
    fit = model(frames[0].drop(columns="y"), frames[1], selection="g ~ x * s").fit()
    assert abs(fit.params["ate"] - 4 * 0.3 * 0.4) < 3 * fit.bse["ate"] < 0.15


@pytest.mark.slow
def test_the_summary_and_the_report_count_the_rows(tmp_path):
    obs = OBS.assign(site=OBS.site + 100 * OBS.lost)  # some sites have no outcome at all
    fit = pickle.loads(pickle.dumps(model(obs=obs, roles={"cluster": "site"}).fit()))
    summary = words(fit.summary())
    assert "Observational rows: 600" in summary
    assert "Obs. treated/control: 300/300" in summary
    assert f"The outcome is missing in {N_LOST} observational rows" in summary
    assert "Dropped" not in summary
    assert "in common" not in summary
    fit.report(tmp_path / "report.html")
    _, table_rows, report, _ = read_back(tmp_path / "report.html")
    flow = {row[0].strip(): row[-1] for row in table_rows if row}
    assert f"{N_LOST} records without the outcome stayed in the target population" in report
    assert flow["With the long-term outcome known"] == str(600 - N_LOST)
    assert flow["In the target population only"] == str(N_LOST)
    assert "we excluded" not in report


@pytest.mark.parametrize("options", [{}, CENSORED])
def test_the_test_of_a_direct_effect_uses_the_rows_with_an_outcome(options):
    kept = model(**options).fit().test_direct_effect()
    dropped = model(obs=OBS[~OBS.lost], **options).fit().test_direct_effect()
    assert str(kept) == str(dropped)


def test_the_error_says_that_the_rows_will_stay():
    with pytest.raises(sf.FusionError, match=r"missing='drop'.*stay in the target population"):
        model(missing="raise")


def test_an_arm_without_any_outcome_is_an_error():
    with pytest.raises(sf.FusionError, match=r"treated arm.*0 complete rows"):
        model(obs=without(OBS, ["y"], OBS.t == 1)).fit()
    with pytest.raises(sf.FusionError, match="No row is complete"):
        model(obs=OBS.assign(y=np.nan))
