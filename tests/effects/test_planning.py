"""Forecasts from a fit that uses the outcomes observed in the trial."""

import numpy as np
import pytest

import surrofuse as sf
from tests.helpers import silence


@pytest.mark.parametrize("outcome", ["gfr5", "failure"])
def test_the_size_of_the_observational_study_does_not_change_the_forecast(outcome):
    rct, obs = sf.simulation.synthetic_kidney_study(1, n_rct=400, n_obs=2000, follow_trial=True)
    rct, obs = (frame.assign(failure=1.0 * (frame["gfr5"] < 15)) for frame in (rct, obs))
    rct.loc[40:, ["gfr5", "failure"]] = np.nan
    design = sf.FusionDesign(rct, obs, treatment="treated", surrogates="proteinuria_change")
    formula = f"{outcome} ~ gfr0 + proteinuria_change"
    with silence(sf.FusionWarning):
        fit = sf.TMLE(design, outcome=formula, propensity=0.5, target_on="trial").fit()

    se = fit.bse["ate"]
    np.testing.assert_allclose(fit.forecast_se(n_obs=[20, 2000, np.inf]), se)
    assert fit.trial_size(se=se / 2).n_rct == pytest.approx(4 * 400, abs=1)
