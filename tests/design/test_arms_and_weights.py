"""Two arms of several, and sampling weights."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from statsmodels.genmod.families import Binomial

import surrofuse as sf
from surrofuse.simulation import Scenario, Specification, run_study
from tests.derivatives import assert_is_the_derivative
from tests.helpers import (
    ON_REGISTRY,
    WEIGHTING,
    arm_means,
    assert_same,
    by_hand,
    frames,
    generate,
    make_design,
    make_model,
    silence,
)
from tests.survival_case import CASE
from tests.survival_case import model as censored

ALL = ON_REGISTRY
NAMED = {"treated": "high", "control": "placebo"}


def three_arms():
    return [
        f.assign(t=f["t"].map({0: "placebo", 1: "high"}).mask(f.index % 3 == 0, "low"))
        for f in frames(n_rct=300)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ALL)
def test_other_arms_are_set_aside(kind):
    data = three_arms()
    data[0].loc[0, "x1"] = np.nan  # in a row that is set aside
    fit = make_model(kind, make_design(*data, **NAMED)).fit()
    two = make_design(*(frame[frame["t"] != "low"] for frame in data), control="placebo")
    assert_same(fit, make_model(kind, two).fit())
    assert "Excluded 100 trial rows of other arms: 'low'" in str(fit.summary())
    stacked = pd.concat([data[0].assign(g=1), data[1].assign(g=0)]).set_axis(range(5, 705))
    again = sf.FusionDesign.from_stacked(stacked, treatment="t", surrogates="s", **NAMED)
    assert again.data.index.equals(stacked.index[stacked["t"] != "low"])


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"treated": "high"}, "3 arms.*control="),
        ({"treated": "high", "control": "none"}, "control='none' is none of them"),
        ({"treated": "high", "control": "high"}, "both 'high'"),
    ],
)
def test_arms_that_cannot_be_told(options, pattern):
    with pytest.raises(sf.FusionError, match=pattern):
        make_design(*three_arms(), **options)


@pytest.mark.parametrize(
    ("treated", "control"),
    [
        (pd.Timedelta(days=14), pd.Timedelta(days=7)),
        (pd.Timestamp("2021-01-01"), pd.Timestamp("2020-01-01")),
        (pd.Timestamp("2021-01-01").date(), pd.Timestamp("2020-01-01").date()),
    ],
)
def test_a_duration_or_a_date_can_name_an_arm(treated, control):
    coded = frames()
    labelled = [frame.assign(t=frame["t"].map({1: treated, 0: control})) for frame in coded]
    design = make_design(*labelled, treated=treated)
    assert design.data["t"].equals(make_design(*coded).data["t"])
    with pytest.raises(sf.FusionError, match="neither label"):
        make_design(*labelled, treated=pd.NA)


def test_a_propensity_of_a_third_warns():
    with pytest.warns(sf.InputWarning, match="known propensity score is 0.333.*two arms compared"):
        make_model("ipw", make_design(*three_arms(), **NAMED), propensity=1 / 3).fit()


def weighted(outcome="binary", scale=1.0):
    rng = np.random.default_rng(1)
    return [f.assign(w=scale * rng.integers(4, size=len(f))) for f in frames(outcome, n_rct=240)]


def repeated(frame):
    return frame.loc[frame.index.repeat(frame["w"].astype(int))]


@pytest.mark.slow
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("kind", ["ipw", "index"])
def test_whole_weights_give_the_estimates_of_repeated_rows(kind, normalize):
    fit = make_model(kind, make_design(*weighted(), weights="w"), normalize=normalize).fit()
    with silence(sf.InputWarning):
        copies = make_model(
            kind, make_design(*map(repeated, weighted())), normalize=normalize
        ).fit()
    np.testing.assert_allclose(fit.params, copies.params, rtol=1e-7)
    assert fit.cov_type == "sandwich"
    assert (fit.bse > 1.2 * copies.bse).all()
    tables = (each.subgroups("site").table["estimate"] for each in (fit, copies))
    np.testing.assert_allclose(*tables, rtol=1e-6)
    np.testing.assert_allclose(*(each.overlap().balance for each in (fit, copies)), atol=0.02)
    direct = (each.test_direct_effect().table["estimate"] for each in (fit, copies))
    np.testing.assert_allclose(*direct, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("kind", ["dr", "efficient"])
def test_each_frames_weights_are_scaled_to_a_mean_of_one(kind, normalize):
    data = [f[f["w"] > 0] for f in weighted()]
    design = make_design(data[0].assign(w=1e3 * data[0]["w"]), data[1], weights="w")
    scaled = design.data.assign(w=lambda d: d["w"] / d.groupby("g")["w"].transform("mean"))
    fit = make_model(kind, design, normalize=normalize).fit()
    np.testing.assert_allclose(
        arm_means(fit), by_hand(scaled, kind, Binomial(), normalize=normalize), 1e-7
    )


@pytest.mark.parametrize("kind", ["ipw", "dr"])
def test_weights_enter_the_cox_models_and_the_landmark(kind):
    # Every kind of row comes with each weight, so both frames' weights have the same mean.
    data = pd.concat([CASE.assign(w=1 + (CASE.index + k) % 2, x=CASE["x"] + k / 2) for k in (0, 1)])
    data = data.reset_index(drop=True)
    with silence(sf.InputWarning):
        copies = censored(kind, repeated(data), cause=1, landmark=1).fit()
        weighted = censored(kind, data, {"weights": "w"}, cause=1, landmark=1).fit()
    np.testing.assert_allclose(weighted.params, copies.params, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["plugin", "sandwich", "bootstrap"])
@pytest.mark.parametrize("kind", ALL)
def test_the_scale_of_the_weights_changes_nothing(kind, cov_type):
    designs = (make_design(*weighted(scale=scale), weights="w") for scale in (1, 1e-7))
    with silence(sf.InferenceWarning):
        assert_same(*(make_model(kind, d).fit(cov_type, n_boot=20, seed=0) for d in designs))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ALL)
def test_the_sandwich_is_the_derivative_by_each_sampled_row(kind):
    assert_is_the_derivative(make_model(kind, make_design(*weighted(), weights="w")))


def test_weights_in_one_frame_alone():
    rct, obs = frames()[0], weighted("gaussian")[1].query("w > 0")
    data = make_design(rct.assign(w=1), obs.assign(w=obs["w"] / obs["w"].mean())).data
    for scale in (1, 0.37):
        design = make_design(rct, obs.assign(w=scale * obs["w"]), weights="w")
        fit = make_model("dr", design, weight_cap=0.4).fit()
        np.testing.assert_allclose(arm_means(fit), by_hand(data, "dr", weight_cap=0.4))
    stacked = sf.FusionDesign.from_stacked(design.data, treatment="t", surrogates="s", weights="w")
    assert_same(make_model("dr", stacked, weight_cap=0.4).fit(), fit)


def test_a_blank_weight_is_a_missing_value():
    rct, obs = weighted()
    design = make_design(rct, obs.assign(w=obs["w"].mask(obs.index < 9)), weights="w")
    with pytest.raises(sf.FusionError, match="'w' in 9 rows"):
        make_model("dr", design)
    complete = make_model("dr", make_design(rct, obs[9:], weights="w")).fit()
    assert_same(make_model("dr", design, missing="drop").fit(), complete)


@pytest.mark.slow
def test_penalties_do_not_swamp_the_cases_of_a_case_control_sample():
    rng, (rct, cohort) = np.random.default_rng(0), frames(n_rct=400, n_obs=60_000)
    cohort["y"] = 1 * (rng.random(len(cohort)) < 0.002 * np.exp(0.4 * cohort["s"]))
    chance = np.where(cohort["y"], 1, 0.01)
    design = make_design(
        rct, cohort.assign(w=1 / chance)[rng.random(len(cohort)) < chance], weights="w"
    )
    part, whole = (make_model("tmle", each).fit() for each in (design, make_design(rct, cohort)))
    np.testing.assert_allclose(arm_means(part), arm_means(whole), rtol=0.2)
    for kind in ("dr", "tmle"):
        default, resampled = (make_model(kind, design).fit(n_boot=n, seed=0) for n in (None, 400))
        np.testing.assert_allclose(default.bse, resampled.bse, rtol=0.2)


def test_learners_get_the_weights():
    design = make_design(*weighted("gaussian"), weights="w")
    fits = (
        make_model("dr", design, learners={role: LinearRegression()}).fit(seed=0)
        for role in ("outcome", "adjustment")
    )
    assert_same(*fits)


@pytest.mark.parametrize("kind", ALL)
def test_a_frame_without_the_column_has_weight_one(kind):
    rct, obs = frames()
    fit = make_model(kind, make_design(rct, obs.assign(w=7), weights="w")).fit()
    assert_same(fit, make_model(kind, make_design(rct, obs)).fit("sandwich"))
    assert "trial frame has no such column" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("value", "pattern"),
    [
        (-1, "negative in 400"),
        (np.nan, "is missing in every"),
        (0, "is zero in every"),
        (np.inf, "is infinite in every"),
        (np.tile([0, np.nan], 200), "is zero or missing in every"),
        ("a", "text"),
    ],
)
def test_bad_weights(value, pattern):
    rct, obs = frames()
    with pytest.raises(sf.FusionError, match=f"'w' of the observational frame.*{pattern}"):
        make_design(rct, obs.assign(w=value), weights="w")
    with pytest.raises(sf.FusionError, match="At least one frame"):
        make_design(rct, obs, weights="w")
    with pytest.raises(sf.FusionError, match=r"FusionDesign\(..., weights="):
        make_model("dr", make_design(rct, obs), weights="w")


@pytest.mark.slow
def test_weights_undo_sampling_that_depends_on_the_outcome():
    def sampled(rng, n_rct, n_obs):
        rct, obs = map(pd.DataFrame, generate(rng, n_rct, 2 * n_obs))
        chance = np.where((obs["y"] > 0.5) == (obs["t"] == 1), 0.75, 0.25)
        return rct, obs.assign(w=1 / chance)[rng.random(len(obs)) < chance]

    scenarios = [Scenario("sampled", sampled, tau=0.7, weights=name) for name in ("w", None)]
    table = run_study(scenarios, {"a": Specification(sf.TMLE, **WEIGHTING)}, n_rep=150, seed=0)
    assert table["coverage"][0] > 0.9
    assert table["coverage"][1] < 0.2
