"""The shortest interval under a bound on the bias."""

import numpy as np
import pytest
from scipy import stats

import surrofuse as sf
from surrofuse.effects.borrowing import Borrower
from surrofuse.inference.estimates import Estimates
from tests.combinations.study import OBS, RCT, censored
from tests.derivatives import refit
from tests.helpers import frames, make_design, make_model, silence, words

COVARIANCE = np.array([[0.04, 0.008], [0.008, 0.01]])


def borrower(a=0.5, b=0.8):
    return Borrower(Estimates(("a", "b"), np.array([a, b]), COVARIANCE, np.full(2, np.inf)), 0.05)


def test_the_worked_example():
    table = borrower().table(np.array([0, 0.1, 0.2, 0.4]))
    expected = [
        [0.9412, 0.7824, 0.0994, 0.1948],
        [0.7705, 0.7312, 0.1043, 0.2494],
        [0.5131, 0.6539, 0.1269, 0.3121],
        [0.1740, 0.5522, 0.1729, 0.3646],
    ]
    table["margin"] = table["ci_upper"] - table["estimate"]
    np.testing.assert_allclose(table[["weight", "estimate", "se", "margin"]], expected, atol=1e-4)


@pytest.mark.parametrize("bound", [0.05, 0.3, 5])
def test_it_covers_exactly_with_the_bias_at_the_bound(bound):
    weight, estimate, se, low, _ = borrower().interval(bound)
    assert stats.foldnorm(weight * bound / se, scale=se).cdf(estimate - low) == pytest.approx(0.95)
    assert estimate - low < 1.96 * 0.2


def test_the_breakdown_point():
    assert borrower().breakdown() == np.inf
    assert borrower(0.1, 0.1).breakdown() == 0
    for fits in (borrower(0.2, 0.6), borrower(-0.2, -0.6)):
        bound = fits.breakdown()
        assert min(map(abs, fits.interval(bound)[-2:])) == pytest.approx(0, abs=1e-6)
        assert np.prod(fits.interval(0.9 * bound)[-2:]) > 0


def pair(design, **fit):
    models = make_model("tmle", design, target_on="trial"), make_model("dr", design)
    with silence(sf.AssumptionWarning):
        return [model.fit(seed=k, **fit) for k, model in enumerate(models)]


def test_the_covariance_is_that_of_the_derivatives_by_the_clusters_weights():
    data = [
        f.assign(ward=100 * k + f.index % 40, w=1 + f["flag"])
        for k, f in enumerate(frames(follow=100))
    ]
    design = make_design(*data, cluster="ward", weights="w")
    fits = pair(design, small_sample=False)
    nudges = 1e-3 * (design.data["ward"].to_numpy() == design.data["ward"].unique()[:, None])
    slopes = [(refit(f, 1 + nudges) - refit(f, 1 - nudges)) @ [1, -1] / 2e-3 for f in fits]
    assert sf.borrow(*fits).difference["se"] == pytest.approx(
        np.linalg.norm(slopes[0] - slopes[1]), rel=0.01
    )


def test_bootstrapped_fits_give_about_the_same_and_no_bound_gives_the_trusted_fit():
    design = make_design(*frames(follow=80, n_rct=300))
    fits = pair(design)
    plain, resampled = (
        sf.borrow(*f, max_bias=[0, 0.2, np.inf]) for f in (fits, pair(design, n_boot=600))
    )
    np.testing.assert_allclose(resampled.table["se"], plain.table["se"], rtol=0.12)
    np.testing.assert_allclose(plain.table.iloc[-1, -2:], fits[0].conf_int().loc["ate"])


def test_the_report_and_the_plot_mark_the_bounds_that_are_contradicted():
    result = sf.borrow(*pair(make_design(*frames(follow=120, breach=(-1, 0)))))
    assert result.difference["pvalue"] < 0.01
    assert "contradict any bound under" in words(result)
    assert result.table.index[0] == 0
    assert result.table["weight"].is_monotonic_decreasing
    assert "Bounds that the data contradict" in result.plot().get_legend_handles_labels()[1]


def test_a_late_landmark_beside_an_early_one():
    late, early = (censored(landmark=landmark).fit() for landmark in (3, 0.5))
    result = sf.borrow(late, early, 0)
    assert late.nobs < early.nobs
    assert result.table["se"].iloc[0] < min(late.bse["ate"], early.bse["ate"])
    assert result.difference["se"] < np.hypot(late.bse["ate"], early.bse["ate"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"horizon": 3}, "horizon is 4"),
        ({"measure": "rmst"}, "measure"),
        ({"status": "status == 1"}, "outcome"),
        ({"design": {"treated": 0}}, "pair of arms"),
        ({"design": {"weights": "w"}}, "weights"),
        ({"by": sf.DoublyRobust, "population": "obs"}, "population"),
        ({"obs": OBS[1:]}, "500 rows in one fit and 499"),
        ({"rct": RCT[::-1]}, "trial frame differs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fits_that_cannot_be_paired(options, pattern):
    with pytest.raises(sf.FusionError, match=pattern):
        sf.borrow(censored().fit(), censored(**options).fit())


def test_bad_arguments():
    fit = censored().fit()
    for bound in (-1, np.nan, "small", []):
        with pytest.raises(sf.FusionError, match="max_bias"):
            sf.borrow(fit, fit, bound)
    with pytest.raises(sf.FusionError, match="other is a tuple"):
        sf.borrow(fit, (0.1, 0.05))


def test_the_best_weight_has_full_precision():
    # With no bias the best weight minimises the variance, which has a closed form.
    least_variance = (0.04 - 0.008) / (0.04 + 0.01 - 2 * 0.008)
    assert borrower().best_weight(0) == pytest.approx(least_variance, abs=1e-13)


@pytest.mark.parametrize("df", [(np.inf, np.inf), (9, np.inf), (np.inf, 3), (20, 40)])
def test_the_half_width_is_level_at_the_best_weight(df):
    pair = Estimates(("a", "b"), np.array([0.5, 0.8]), COVARIANCE, np.array(df, dtype=float))
    fits = Borrower(pair, 0.05)
    weight = fits.best_weight(0.2)
    step = 1e-5
    slope = (fits.half_width(weight + step, 0.2) - fits.half_width(weight - step, 0.2)) / (2 * step)
    assert abs(slope) < 1e-9
