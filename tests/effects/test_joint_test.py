"""The joint test D1 of pooled estimates."""

import numpy as np
import pytest
from scipy import stats

from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import joint_test


def pooled(rise, m, k=2):
    """Pool m sets of k estimates whose relative increase in variance is exactly `rise`."""
    spread = np.arange(m) - (m - 1) / 2
    spread *= np.sqrt(rise / (1 + 1 / m)) / spread.std(ddof=1)
    return Estimates.pool(
        Estimates.from_source(range(k), np.full(k, 2.3 + step), np.eye(k), np.inf)
        for step in spread
    )


def test_finite_degrees_of_freedom_follow_reiter():
    # With 6 imputations, t = 10 and a = 0.25 * 10 / 8. With 10 complete-data degrees of freedom,
    # v* = 110 / 13. The terms are those of Reiter's (2007) formula, as R's mitml writes it.
    a = 0.3125
    c1 = 110 / 13 - 2 * (1 + a)
    c2 = 110 / 13 - 4 * (1 + a)
    z = 1 / c2 + a**2 * c1 / ((1 + a) ** 2 * c2) / 6
    z += (8 * a**2 * c1 / ((1 + a) * c2**2) + 4 * a**2 / ((1 + a) * c2)) / 6
    z += (4 * a**2 / (c2 * c1) + 16 * a**2 * c1 / c2**3 + 8 * a**2 / c2**2) / 6
    ratio, pvalue = joint_test(pooled(rise=0.25, m=6), 10)
    assert ratio == pytest.approx(2.3**2 / 1.25)
    assert pvalue == pytest.approx(stats.f.sf(ratio, 2, 4 + 1 / z))


@pytest.mark.parametrize("m", [2, 3, 4, 20])
@pytest.mark.parametrize("rise", [0.01, 0.5, 5])
def test_every_complete_data_df_gives_a_pvalue_between_its_limits(m, rise):
    estimates = pooled(rise, m)
    ratio, large_sample = joint_test(estimates, np.inf)
    for df in (1, 3, 5, 6, 8, 12, 30, 1000):
        pvalue = joint_test(estimates, df)[1]
        assert max(large_sample, stats.f.sf(ratio, 2, df)) < pvalue < 1
    assert joint_test(estimates, 1e8)[1] == pytest.approx(large_sample, rel=1e-4)
