"""Invariances that must hold on any data."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surrofuse as sf
from tests.helpers import (
    KINDS,
    TARGETED,
    assert_same,
    frames_for,
    make_design,
    make_model,
    with_outcome,
)

pytestmark = pytest.mark.filterwarnings("ignore::surrofuse.FusionWarning")
seeds, kinds = st.integers(0, 10**6), st.sampled_from(KINDS)
outcomes, cov_types = (
    st.sampled_from(["gaussian", "binary"]),
    st.sampled_from(["plugin", "sandwich"]),
)


def fit_on(rct, obs, kind, cov_type, normalize, treated=None):
    design = make_design(rct, obs, treated=treated)
    return make_model(kind, design, normalize=normalize).fit(cov_type)


@pytest.mark.slow
@settings(max_examples=35)
@given(seeds, kinds, outcomes, cov_types, st.booleans())
def test_row_order_does_not_matter(seed, kind, outcome, cov_type, normalize):
    rct, obs = frames_for(kind, outcome, share=0.6, seed=seed)
    shuffled = (frame.sample(frac=1, random_state=seed) for frame in (rct, obs))
    options = kind, cov_type, normalize
    assert_same(fit_on(*shuffled, *options), fit_on(rct, obs, *options))


@pytest.mark.slow
@settings(max_examples=35)
@given(seeds, kinds, outcomes, cov_types, st.booleans())
def test_swapping_the_arms_negates_the_effect(seed, kind, outcome, cov_type, normalize):
    data = frames_for(kind, outcome, share=0.6, seed=seed)
    fit, swapped = (fit_on(*data, kind, cov_type, normalize, treated) for treated in (1, 0))
    assert swapped.params["ate"] == pytest.approx(-fit.params["ate"])
    assert swapped.params["mean_treated"] == pytest.approx(fit.params["mean_control"])
    assert swapped.bse["ate"] == pytest.approx(fit.bse["ate"])


@pytest.mark.slow
@settings(max_examples=35)
@given(seeds, kinds, cov_types, st.booleans(), st.floats(-12, 12), st.sampled_from([-1, 1]))
def test_rescaling_the_outcome_rescales_the_results(seed, kind, cov_type, normalize, power, sign):
    (rct, obs), unit = frames_for(kind, share=0.6, seed=seed), sign * 10.0**power
    fit = fit_on(rct, obs, kind, cov_type, normalize)
    scaled = fit_on(*with_outcome(lambda f: f["y"] * unit, rct, obs), kind, cov_type, normalize)
    np.testing.assert_allclose(scaled.params, unit * fit.params, rtol=1e-7)
    np.testing.assert_allclose(scaled.bse, abs(unit) * fit.bse, rtol=1e-7)


@pytest.mark.slow
@settings(max_examples=35)
@given(seeds, kinds, cov_types, st.floats(-1e3, 1e3))
def test_a_normalized_effect_ignores_the_outcomes_origin(seed, kind, cov_type, offset):
    rct, obs = frames_for(kind, share=0.6, seed=seed)
    fit = fit_on(rct, obs, kind, cov_type, True)
    moved = fit_on(*with_outcome(lambda f: f["y"] + offset, rct, obs), kind, cov_type, True)
    assert moved.params["ate"] == pytest.approx(fit.params["ate"], abs=1e-8)
    assert moved.bse["ate"] == pytest.approx(fit.bse["ate"])


@pytest.mark.slow
@given(seeds, st.booleans())
def test_corollary_1(seed, binary):
    rng = np.random.default_rng(seed)
    cells = np.array(list(itertools.product(range(3), range(2), range(2))))

    def study():
        rows = cells.repeat(rng.integers(4, 25, len(cells)), axis=0)
        return pd.DataFrame(rows, columns=["x", "s", "t"])

    rct, obs = study(), study()
    obs["y"] = rng.integers(2, size=len(obs)) if binary else rng.normal(obs["x"] * obs["s"])
    design, saturated = make_design(rct, obs), {"outcome": "y ~ C(x) * s", "propensity": "t ~ C(x)"}
    weighting = sf.IPW(design, **saturated).fit("sandwich", small_sample=False)
    robust = sf.DoublyRobust(design, selection="g ~ C(x) * s", **saturated).fit("plugin")
    np.testing.assert_allclose(weighting.params, robust.params, atol=1e-7)
    np.testing.assert_allclose(weighting.bse, robust.bse, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=35)
@given(seeds, kinds, outcomes, st.booleans(), st.sampled_from([0.5, "t ~ x1 + x2"]))
def test_the_variance_components_add_up(seed, kind, outcome, normalize, propensity):
    design = make_design(*frames_for(kind, outcome, share=0.6, seed=seed))
    model = make_model(kind, design, normalize=normalize, propensity=propensity)
    fit = model.fit("plugin")
    v1, v2, v_obs, total = fit.variance_components
    if not normalize and kind not in TARGETED:  # V1 is the trial variance of w·h
        trial = design.data.query("g == 1")
        e = fit.nuisance["propensity"]["pooled"].predict(trial) if propensity != 0.5 else 0.5
        models = fit.nuisance["outcome"]
        h1, h0 = (
            models.get(a, models.get("pooled")).predict(trial) for a in ("treated", "control")
        )
        assert v1 == pytest.approx((h1 / e).where(trial["t"] == 1, -h0 / (1 - e)).var())
    squares = (fit.influence * design.n_rct / fit.nobs) ** 2 / design.n_rct
    if kind in ("dr", "efficient", "tmle", "indirect"):
        assert [v1 - v2, v_obs] == pytest.approx([squares[:160].sum(), squares[160:].sum()])
    else:  # with the trial's own outcomes, both parts are the trial's
        part = total if kind == "trial" else v1 - v2
        assert part == pytest.approx((fit.influence[:160] * 160 / 560).var())
    assert total == pytest.approx(design.n_rct * fit.bse["ate"] ** 2, rel=1e-12)
    assert v1 - v2 > 0
    assert v_obs > 0
    pd.testing.assert_series_equal(
        model.fit("sandwich").variance_components, fit.variance_components
    )
