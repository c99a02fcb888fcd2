"""The trial-only comparison when allocation differs by stratum, against plain statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import surrofuse as sf
from surrofuse.effects.trial.allocation import distinct_imputations, find_allocations
from surrofuse.effects.trial.arm_comparison import compare_means
from surrofuse.results.base import get_fits
from tests.helpers import make_design, silence, words

HORIZON = 2


def study(n, seed, probabilities=(0.3, 0.75)):
    """Draw a study in which the stratum `z` sets the allocation and predicts the outcomes."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"z": rng.integers(2, size=n), "x": rng.normal(size=n)})
    frame["p"] = np.take(probabilities, frame["z"])
    frame["t"] = 1 * (rng.random(n) < frame["p"])
    frame["s"] = 0.5 * frame["t"] + rng.normal(size=n)
    frame["y"] = frame["s"] + 2 * frame["z"] + rng.normal(size=n)
    event = rng.exponential(5 * np.exp(0.5 * frame["t"] - 1.2 * frame["z"]))
    end = rng.uniform(0.5, 6, n)
    frame["time"] = np.minimum(event, end)
    frame["status"] = 1 * (event <= end)
    frame["w"] = rng.uniform(0.5, 2, n)
    frame["ward"] = 1000 * seed + np.arange(n) % 40
    return frame


RCT = study(600, seed=1)
OBS = study(400, seed=2)
CENSORED = {"outcome": "Surv(time, status) ~ z + s", "horizon": HORIZON}


def model(rct=RCT, roles=None, **options):
    options = {"outcome": "y ~ z + s", "propensity": "t ~ z"} | options
    return sf.IPW(make_design(rct, OBS, **roles or {}), **options)


def inverse_probability_weights(rct, formula, sampling=1.0):
    sampling = sampling * np.ones(len(rct))
    with silence():
        glm = smf.glm(formula, rct, family=sm.families.Binomial(), var_weights=sampling)
        treated = glm.fit(tol=1e-12).fittedvalues
    return sampling / np.where(rct["t"] == 1, treated, 1 - treated)


def weighted_difference(rct, formula="t ~ z", sampling=1.0, column="y"):
    weights = inverse_probability_weights(rct, formula, sampling)
    return smf.wls(f"{column} ~ t", rct, weights=weights).fit().params["t"]


def weighted_risks(rct, weights):
    """Return the treated and the control arm's weighted Kaplan-Meier risk at the horizon."""
    risks = []
    for arm in (1, 0):
        rows = (rct["t"] == arm).to_numpy()
        curve = sm.SurvfuncRight(rct["time"][rows], rct["status"][rows], freq_weights=weights[rows])
        risks.append(1 - curve.surv_prob[curve.surv_times <= HORIZON][-1])
    return risks


def test_strata_give_the_standardised_difference_and_its_standard_error():
    cells = RCT.groupby(["t", "z"])["y"].agg(["mean", "var", "size"])
    shares = RCT["z"].value_counts(normalize=True).sort_index()
    differences = cells.loc[1, "mean"] - cells.loc[0, "mean"]
    estimate = shares @ differences
    variance = shares**2 @ (cells["var"] / cells["size"]).groupby("z").sum()
    variance += shares @ (differences - estimate) ** 2 / len(RCT)

    fit = model().fit()
    assert fit.trial_only()["estimate"] == pytest.approx(estimate)
    assert fit.trial_only()["se"] == pytest.approx(np.sqrt(variance), rel=0.01)
    assert f"Trial only, weighted for allocation: {estimate:.2f}" in words(fit.summary())


@pytest.mark.parametrize("probability", [0.5, 0.2])
def test_one_allocation_ratio_keeps_the_plain_difference_and_says_so(probability):
    rct = study(600, seed=3, probabilities=(probability, probability))
    fit = model(rct, propensity="t ~ z + x").fit()
    plain = smf.ols("y ~ t", rct).fit(cov_type="HC2")
    assert fit.trial_only()["estimate"] == pytest.approx(plain.params["t"])
    assert fit.trial_only()["se"] == pytest.approx(plain.bse["t"])
    assert "The comparison is unadjusted" in words(fit.summary())


@pytest.mark.slow
@pytest.mark.parametrize("censored", [False, True])
def test_weights_and_clusters_agree_with_the_jackknife(censored):
    rct = RCT.assign(y=RCT["y"].mask(RCT.index % 7 == 0))

    def estimate(rows):
        if not censored:
            return weighted_difference(rows, "t ~ z + x", rows["w"])
        weights = inverse_probability_weights(rows, "t ~ z + x", rows["w"].to_numpy())
        treated, control = weighted_risks(rows, weights)
        return treated - control

    left_out = [estimate(rct[rct["ward"] != ward]) for ward in rct["ward"].unique()]
    jackknife_se = np.sqrt((len(left_out) - 1) * np.var(left_out))
    options = CENSORED if censored else {}
    roles = {"weights": "w", "cluster": "ward"}
    found = model(rct, roles, propensity="t ~ z + x", **options).fit().trial_only()
    assert found["estimate"] == pytest.approx(estimate(rct))
    assert found["se"] == pytest.approx(jackknife_se, rel=0.04)


def test_a_few_sites_as_clusters_do_not_hide_the_allocation():
    fit_in_sites = model(RCT.assign(ward=RCT.index % 5), {"cluster": "ward"})
    with silence(sf.InferenceWarning):
        found = fit_in_sites.fit().trial_only()
    assert found["estimate"] == pytest.approx(weighted_difference(RCT))


def test_chance_imbalance_between_randomized_clusters_is_not_taken_for_allocation():
    # Of 20 wards in each stratum, 8 and 12 are treated. Counted by row, that would be p < 0.001.
    ward = RCT.index % 40
    rct = RCT.assign(z=ward // 20, t=1 * (ward % 20 < 8 + 4 * (ward // 20)))
    with silence(sf.AssumptionWarning):
        found = model(rct, {"cluster": "ward"}).fit().trial_only()
    assert found["estimate"] == pytest.approx(smf.ols("y ~ t", rct).fit().params["t"])


@pytest.mark.parametrize("formula", ["t ~ z", "t ~ .", "t ~ C(z) + center(x)"])
def test_rows_dropped_for_a_surrogate_count_in_the_propensity_score(formula):
    rct = RCT.assign(s=RCT["s"].mask((RCT["t"] == 0) & (RCT["x"] > 0)))
    fit = model(rct, propensity=formula, missing="drop").fit()
    expected = weighted_difference(RCT, formula.replace("~ .", "~ z"))
    assert fit.trial_only()["estimate"] == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(fit)).trial_only()["estimate"] == pytest.approx(expected)


def test_dropped_rows_do_not_pass_for_unequal_allocation():
    whole = study(600, seed=3, probabilities=(0.5, 0.5))
    lost = (whole["t"] == 0) & (whole["z"] == 1) & (whole["x"] > -0.5)
    found = model(whole.assign(s=whole["s"].mask(lost)), missing="drop").fit().trial_only()
    assert found["estimate"] == pytest.approx(smf.ols("y ~ t", whole).fit().params["t"])


def test_rows_without_the_stratum_are_left_out_and_counted():
    rct = RCT.assign(z=RCT["z"].mask(RCT.index < 50))
    fit = model(rct, missing="drop").fit()
    assert fit.trial_only()["estimate"] == pytest.approx(weighted_difference(RCT[50:]))
    assert "excludes 50 rows" in words(fit.summary())


def test_a_term_with_a_variable_of_the_users_keeps_the_value_that_it_had_in_the_fit():
    cut = 0.5
    rct = RCT.assign(s=RCT["s"].mask(RCT.index < 50))
    design = make_design(rct, OBS)
    fit = sf.IPW(design, outcome="y ~ z + s", propensity="t ~ I(z > cut)", missing="drop").fit()
    cut += 5
    assert fit.trial_only()["estimate"] == pytest.approx(weighted_difference(RCT[50:]))
    assert "excludes 50 rows" in words(fit.summary())


def test_a_stratum_with_one_arm_is_left_out():
    extension = study(60, seed=4, probabilities=(1, 1)).assign(z=2)
    rct = pd.concat([RCT, extension], ignore_index=True)
    with silence(sf.FusionWarning):
        fit = model(rct, propensity="t ~ C(z)").fit()
    pd.testing.assert_series_equal(fit.trial_only(), model().fit().trial_only(), rtol=1e-6)
    assert "excludes 60 rows" in words(fit.summary())


def test_strata_that_all_have_one_arm_give_an_error():
    with silence(sf.FusionWarning):
        fit = model(RCT.assign(z=RCT["t"])).fit()
    with pytest.raises(sf.FusionError, match="could have been in either arm"):
        fit.trial_only()


@pytest.mark.slow
def test_an_imputed_stratum_is_pooled_by_rubins_rules():
    rct = RCT.assign(z=RCT["z"].mask(RCT.index % 5 == 0))
    fit = model(rct, missing="impute").fit(n_imputations=3, seed=0)
    completed = [fit.completed(k).data.query("g == 1") for k in range(3)]
    estimates = [weighted_difference(rows) for rows in completed]
    errors = np.array(
        [model(rows.drop(columns="g")).fit().trial_only()["se"] for rows in completed]
    )
    variance = np.mean(errors**2) + (1 + 1 / 3) * np.var(estimates, ddof=1)
    assert fit.trial_only()["estimate"] == pytest.approx(np.mean(estimates))
    assert fit.trial_only()["se"] == pytest.approx(np.sqrt(variance))


def test_any_column_of_the_trial_can_be_compared():
    fits = get_fits(model().fit())
    [allocation] = find_allocations(fits, distinct_imputations(fits, {"s"}))
    found = compare_means(allocation, RCT["s"].to_numpy())
    assert found.values[0] == pytest.approx(weighted_difference(RCT, column="s"))


@pytest.mark.slow
@pytest.mark.parametrize(("propensity", "source"), [("t ~ z", "fitted"), ("p", "known")])
def test_the_curves_and_the_report_are_weighted_too(propensity, source, tmp_path):
    weights = inverse_probability_weights(RCT, "t ~ z")
    if source == "known":
        weights = 1 / np.where(RCT["t"] == 1, RCT["p"], 1 - RCT["p"])
    fit = model(propensity=propensity, **CENSORED).fit()
    lines = fit.curve([1, HORIZON]).plot().get_lines()
    drawn = [
        line.get_ydata()[-1] for line in lines if ", observed in the trial" in line.get_label()
    ]
    np.testing.assert_allclose(drawn, weighted_risks(RCT, weights))

    text = words(fit.report(tmp_path / "report.html").read_text("utf-8"))
    assert f"own curves, weighted by the inverse of the {source} probability" in text
    assert "unadjusted" not in text
