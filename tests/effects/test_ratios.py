"""Ratios of transformed outcomes."""

import numpy as np
import pytest

import surrofuse as sf
from tests.helpers import frames, make_design, make_model, words

RCT, OBS = frames()
OBS = OBS.assign(y=40 * np.exp(OBS["y"] / 5), y0=30 + OBS["flag"])


def fit(outcome, obs=OBS):
    return make_model("ipw", make_design(RCT, obs), y=outcome, normalize=True).fit()


def assert_is_exponentiated_effect(ratio, on_log_scale):
    assert ratio.name == "ratio_of_geometric_means"
    assert ratio["estimate"] == pytest.approx(np.exp(on_log_scale.params["ate"]))
    assert ratio["se_log"] == pytest.approx(on_log_scale.bse["ate"])
    assert ratio["pvalue"] == pytest.approx(on_log_scale.pvalues["ate"])
    limits = np.exp(on_log_scale.conf_int().loc["ate"])
    np.testing.assert_allclose(ratio[["ci_lower", "ci_upper"]], limits)


@pytest.mark.parametrize(
    ("outcome", "values"),
    [
        ("log(y)", "y"),
        ("np.log(y / 1000)", "y"),  # Both arm means are negative in this unit.
        ("log2(y)", "y"),
        ("I(np.log10(y))", "y"),
        ("I(100 * log(y) + 3)", "y"),
        ("I(log(y) / log(2))", "y"),
        ("log(y / y0)", "y / y0"),
        ("I(log10(y) - log10(y0))", "y / y0"),
        ("I(log(y0) - log(y))", "y0 / y"),
    ],
)
def test_a_logged_outcome_gives_the_ratio_of_geometric_means(outcome, values):
    on_log_scale = fit("logged", OBS.assign(logged=np.log(OBS.eval(values))))
    assert_is_exponentiated_effect(fit(outcome).risk_ratio(), on_log_scale)


def test_the_pooled_ratio_of_geometric_means():
    copies = [OBS.assign(s=OBS["s"].mask(OBS.index < 40, value)) for value in (-1, 0, 1)]
    in_base_two = sf.pool(fit("log2(y)", obs) for obs in copies)
    natural = sf.pool(fit("log(y)", obs) for obs in copies)
    assert_is_exponentiated_effect(in_base_two.risk_ratio(), natural)
    assert "Ratio of geometric means 1.1" in words(in_base_two.summary())


@pytest.mark.parametrize("outcome", ["log1p(y)", "log(y + 1)", "I(np.log(1 + y))"])
def test_a_constant_inside_the_logarithm_warns(outcome):
    result = fit(outcome)
    with pytest.warns(sf.OutcomeWarning, match="adds a constant"):
        assert_is_exponentiated_effect(result.risk_ratio(), result)
    assert "Ratio of" not in words(result.summary())


@pytest.mark.parametrize(
    "outcome", ["np.arcsinh(y)", "I(log(y) ** 2)", "I(log(y) - log10(y0))", "I(center(y) + 50)"]
)
def test_other_transformations_warn(outcome):
    with pytest.warns(sf.OutcomeWarning, match="moves the zero"):
        fit(outcome).risk_ratio()


@pytest.mark.parametrize(
    "outcome", ["I(y / y0)", "sqrt(y)", "np.minimum(y, 60)", "I(log(y) > 3.7)"]
)
def test_a_scale_with_a_true_zero_keeps_the_ratio_of_means(outcome):
    result = fit(outcome)
    ratio = result.risk_ratio()
    assert ratio.name == "risk_ratio"
    assert ratio["estimate"] == pytest.approx(
        result.params["mean_treated"] / result.params["mean_control"]
    )


def test_a_logarithm_between_zero_and_one_has_no_odds_ratio():
    with pytest.raises(sf.FusionError, match="is a logarithm"):
        fit("log10(y / 12)").odds_ratio()


def test_a_ratio_of_geometric_means_from_unnormalized_weights_warns_of_its_unit():
    design = make_design(RCT, OBS)
    unnormalized = sf.IPW(design, outcome="log(y) ~ x1 + s", propensity=0.5).fit()
    with pytest.warns(sf.OutcomeWarning, match="normalize=True"):
        unnormalized.risk_ratio()
    assert "geometric" not in words(unnormalized.summary())

    ratios = [
        sf.IPW(design, outcome=f"{y} ~ x1 + s", propensity=0.5, normalize=True).fit().risk_ratio()
        for y in ("log(y)", "log(y / 1000)")
    ]
    np.testing.assert_allclose(*ratios)
