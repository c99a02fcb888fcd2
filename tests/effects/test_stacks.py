"""Imputations that are varied as one stack give what each gives alone."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from surrofuse.effects import stacks
from surrofuse.results.base import get_fits
from tests.combinations.study import OBS, RCT, blanks, censored
from tests.helpers import silence

DATA = blanks(RCT[:150]), blanks(OBS[:200])
TIMES = [0.1, 0.3, 1.5, 3, 4]
"""At the first two, some Cox models have too few events for their terms."""
OPTIONS = {
    "risk": {},
    "landmark": {"landmark": 1, "measure": "rmst"},
    "competing": {"status": "status", "cause": 1},
    "indirect": {"direct_effect": False},
    "dr": {"by": sf.DoublyRobust, "normalize": True, "landmark": 0.2},
    "population": {"by": sf.DoublyRobust, "population": "obs"},
    "ipw": {"by": sf.IPW, "outcome": "Surv(time, status > 0) ~ x + s + t"},
    "index": {"by": sf.SurrogateIndex},
}


def imputed(data=DATA, number=4, **options):
    with silence(sf.FusionWarning):
        return censored(*data, missing="impute", **options).fit(n_imputations=number, seed=0)


def sizes(fit, variants=100):
    """The size of the stack that each imputation is in."""
    analyses = stacks.StackedFits.wrap(get_fits(fit), variants)
    return analyses.map_stacks(lambda stack: [len(stack.members)] * len(stack.members))


def answers(fit):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        tables = [fit.curve(TIMES).table, fit.sensitivity([-0.3, 0, 0.5], [0, 0.2])]
    return tables, [str(warning.message) for warning in raised]


def assert_as_alone(fit, monkeypatch):
    tables, said = answers(fit)
    monkeypatch.setattr(stacks, "MAX_STACK_CELLS", 0)
    assert set(sizes(fit)) == {1}
    expected, expected_said = answers(fit)
    for table, own in zip(tables, expected, strict=True):
        pd.testing.assert_frame_equal(table, own, rtol=1e-6, atol=1e-9)
    assert said == expected_said


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_a_stack_gives_the_numbers_and_the_warnings_of_one_at_a_time(name, monkeypatch):
    fit = imputed(**OPTIONS[name])
    assert sizes(fit) == [4] * 4
    assert_as_alone(fit, monkeypatch)


@pytest.mark.slow
def test_a_stacked_curve_is_rubins_rules_on_a_fit_to_each_completed_study():
    fit = imputed()
    given = {"outcome": "Surv(time, status > 0) ~ x + s", "propensity": "t ~ x", "horizon": 2}
    models = (sf.TMLE(fit.completed(k), **given) for k in range(4))
    values, se = np.array([(f.params["ate"], f.bse["ate"]) for f in (m.fit() for m in models)]).T
    row = fit.curve([1, 2, 3, 4]).table.loc[2]
    assert sizes(fit, variants=4) == [4] * 4
    assert row["estimate"] == pytest.approx(values.mean(), rel=1e-7)
    assert row["se"] ** 2 == pytest.approx((se**2).mean() + 5 / 4 * values.var(ddof=1), rel=1e-7)


@pytest.mark.slow
def test_a_fit_that_the_stack_does_not_reproduce_is_varied_alone(monkeypatch):
    def fit(seed, singular):
        noise = np.random.default_rng([1, seed]).normal
        rct, obs = (f.assign(z=f.x if singular else noise(size=len(f))) for f in (RCT, OBS))
        outcome = "Surv(time, status > 0) ~ x + z + s"
        return censored(rct, obs, by=sf.DoublyRobust, outcome=outcome).fit()

    with silence(sf.FusionWarning):
        pooled = sf.pool(fit(seed, singular=seed == 1) for seed in range(4))
    assert sizes(pooled) == [3, 1, 3, 3]
    assert_as_alone(pooled, monkeypatch)


def test_fits_with_other_follow_up_or_with_clusters_share_no_stack():
    longer = sf.pool(censored(RCT, OBS.assign(time=OBS.time + k * OBS.v)).fit() for k in (0, 1e-3))
    clustered = imputed(number=2, design={"cluster": "ward"})
    assert sizes(longer) == sizes(clustered) == [1, 1]


@pytest.mark.slow
def test_stacks_are_bounded_and_a_result_keeps_none(monkeypatch):
    fit = imputed(number=9)
    whole, size = fit.tipping_points(), len(pickle.dumps(fit))
    monkeypatch.setattr(stacks, "MAX_STACK_CELLS", 8 * 10 * fit.nobs)
    assert sizes(fit) == [5] * 5 + [4] * 4
    assert sizes(fit, variants=1) == [1] * 9
    pd.testing.assert_frame_equal(fit.tipping_points(), whole, rtol=1e-7)
    assert len(stored := pickle.dumps(fit)) == size
    assert b"effects.stacks" not in stored


@pytest.mark.slow
def test_a_fine_grid_of_shifts_keeps_no_covariance_between_them():
    fit, grid = imputed(), np.linspace(-1, 1, 41)
    tracemalloc.start()
    table = fit.sensitivity(grid, grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(table) ** 2
    for _, row in table.iloc[[0, 700, 840, -1]].iterrows():
        alone = fit.sensitivity(row["treated"], row["control"]).iloc[0]
        np.testing.assert_allclose(row, alone, rtol=1e-8)
