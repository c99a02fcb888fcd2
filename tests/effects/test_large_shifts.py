"""Sensitivity analyses with shifts that are too large to compute."""

import numpy as np
import pytest

from tests.helpers import make_model, mild_design


@pytest.mark.parametrize(
    ("outcome", "family", "too_large"), [("count", "poisson", 400), ("gaussian", None, 1e200)]
)
def test_a_shift_that_overflows_leaves_the_rest_of_the_grid(outcome, family, too_large):
    fit = make_model("tmle", mild_design(outcome), family=family).fit()
    table = fit.sensitivity(treated=[0, too_large, 0.5], control=[0, 0.1])
    overflows = table["treated"] == too_large
    assert overflows.sum() == 2
    assert table[overflows].iloc[:, 2:].isna().all(axis=None)
    np.testing.assert_allclose(table[~overflows], fit.sensitivity([0, 0.5], [0, 0.1]))
