"""Every value that the authors' R code and plain statsmodels give on the reference data."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import OUTCOME, PROPENSITY, ROBUST, ROOT, WEIGHTING, reference_design


def rows_of(file):
    table = pd.read_csv(ROOT / "tests" / "reference" / file)
    return [pytest.param(row, id=f"{row.file}-{row.Index}") for row in table.itertuples()]


@pytest.mark.slow
@pytest.mark.parametrize("row", rows_of("authors_results.csv"))
def test_authors_results(row):
    design = reference_design(row.file)
    n1, n = design.n_rct, design.n_rct + design.n_obs
    if row.estimator == "dr":
        options = {"selection": "g ~ s + x1 + x2 + t", "adjust_on": "trial"}
        fit = sf.DoublyRobust(design, outcome=OUTCOME, propensity=0.5, **options).fit("plugin")
        # Their standard error leaves τ in the influence values.
        se = (fit.influence + design.data["g"] * fit.params["ate"] * n / n1).std() / np.sqrt(n)
    else:
        propensity = 0.5 if row.estimator == "ipw_known" else PROPENSITY
        fit = sf.IPW(design, outcome=OUTCOME + " + t", propensity=propensity).fit()
        se = fit.bse["ate"]
        if row.family == "gaussian":  # they fix the dispersion at 1
            v1, v2, v_obs, _ = fit.variance_components
            se = np.sqrt((v1 - v2 + v_obs / fit.nuisance["outcome"]["pooled"].scale) / n1)
    assert fit.family.startswith(row.family)
    assert fit.params["ate"] == pytest.approx(row.estimate, abs=1e-6)
    assert se == pytest.approx(row.se, abs=1e-6)


@pytest.mark.parametrize("row", rows_of("per_arm_results.csv"))
def test_per_arm_results(row):
    design = reference_design(row.file)
    robust = sf.DoublyRobust(design, **ROBUST).fit("plugin")
    assert sf.IPW(design, **WEIGHTING).fit().params["ate"] == pytest.approx(
        row.ipw_estimate, abs=1e-6
    )
    assert robust.params["ate"] == pytest.approx(row.dr_estimate, abs=1e-6)
    assert robust.bse["ate"] == pytest.approx(row.dr_plugin_se, abs=1e-6)


@pytest.mark.parametrize("row", rows_of("targeted_results.csv"))
def test_targeted_results(row):
    propensity = row.propensity if "~" in row.propensity else float(row.propensity)
    fit = sf.TMLE(reference_design(row.file), outcome=OUTCOME, propensity=propensity).fit()
    assert fit.family.startswith(row.family)
    np.testing.assert_allclose(fit.params, [row.ate, row.mean_treated, row.mean_control], atol=1e-6)
