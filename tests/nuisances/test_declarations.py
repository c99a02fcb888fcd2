"""A new nuisance is one declaration, and may read any earlier fit in any way."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families

from surrofuse.estimators.base import Estimator
from surrofuse.inference.equation import Equation, Term
from surrofuse.models.families import LEAST_SQUARES
from surrofuse.nuisances.standard import OUTCOME, PROPENSITY, SELECTION
from surrofuse.problem.nuisance import Arms, FormulaPolicy, Nuisance
from surrofuse.sources import BOTH, OBS, TRIAL
from tests.derivatives import assert_is_the_derivative
from tests.helpers import arm_means, mild_design

UPDATE = Nuisance(
    "update",
    fitted_on=OBS,
    arms=Arms.EACH,
    reads=("outcome", "selection", "propensity"),
    response=lambda rows: rows.observed,
    weights=lambda rows: rows.selection_odds / rows.propensity,
    offset=lambda rows: rows.eta("outcome"),
)
SMOOTH = Nuisance(
    "smooth",
    fitted_on=TRIAL,
    family=LEAST_SQUARES,
    reads=("update",),
    response=lambda rows: rows.mean("update") ** 2,
    formula=FormulaPolicy(evaluated_on=BOTH),
)


def chained(design, update=UPDATE):
    def terms(arm):
        trial = arm.trial
        return [Term(trial, 1 / trial.propensity, trial.mean("update") * trial.mean("smooth"))]

    formulas = {SMOOTH: "~ x1", update: "~ x2", OUTCOME: "y ~ x1 + s"}
    formulas |= {SELECTION: "g ~ x2 + s", PROPENSITY: "t ~ x1"}
    return Estimator(design, Equation("Chained", terms, efficient=False), formulas)


def test_a_chain_of_fits_equals_statsmodels():
    design, logit = mild_design("binary"), families.Binomial()
    data = design.data
    trial = data["g"] == 1
    e = smf.glm("t ~ x1", data[trial], family=logit).fit().predict(data)
    data["e"] = e.where(data["t"] == 1, 1 - e)
    for _, arm in data.groupby("t"):
        obs = arm[arm["g"] == 0]
        eta = smf.glm("y ~ x1 + s", obs, family=logit).fit().predict(arm, which="linear")
        odds = np.exp(smf.glm("g ~ x2 + s", arm, family=logit).fit().predict(obs, which="linear"))
        options = {"offset": eta[obs.index], "var_weights": odds / obs["e"]}
        update = smf.glm("y ~ x2", obs, family=logit, **options).fit()
        data.loc[arm.index, "mu"] = update.predict(arm, offset=eta)
    smooth = smf.ols("I(mu**2) ~ x1", data[trial]).fit().fittedvalues
    expected = (data["mu"] * smooth / data["e"]).groupby(data["t"]).sum()[::-1] / trial.sum()
    np.testing.assert_allclose(arm_means(chained(design).fit("sandwich")), expected, rtol=1e-7)


@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
def test_the_sandwich_follows_responses_weights_and_offsets(outcome):
    assert_is_the_derivative(chained(mild_design(outcome)))


def test_a_declaration_cannot_hide_what_it_reads():
    with pytest.raises(LookupError, match="must list 'propensity'"):
        chained(mild_design(), replace(UPDATE, reads=("outcome", "selection"))).fit()
    with pytest.raises(ValueError, match="in a cycle"):
        chained(mild_design(), replace(UPDATE, reads=("smooth",)))
