"""Programs written against the release keep working, and keep their numbers."""

import json

import pytest

import surrofuse as sf
from tests.project.released import RECORD, observe


@pytest.mark.slow
def test_the_released_names_and_numbers_are_kept():
    now = observe()
    for group, then in json.loads(RECORD.read_text()).items():
        kept = {key: now[group].get(key) for key in then}
        if not group.startswith("interface"):
            then = pytest.approx(then, rel=1e-6, abs=1e-9, nan_ok=True)
        assert kept == then, group


def test_an_estimator_written_from_the_released_manual_still_imports_and_fits():
    from surrofuse.estimators.base import Estimator
    from surrofuse.fitting.declaration import Arms, Nuisance
    from surrofuse.fitting.sample import TRIAL
    from surrofuse.inference.equation import Equation, Term
    from surrofuse.models.families import LEAST_SQUARES
    from surrofuse.nuisances.standard import OUTCOME, PROPENSITY

    projection = Nuisance(
        "projection",
        fitted_on=TRIAL,
        arms=Arms.EACH,
        family=LEAST_SQUARES,
        reads=("outcome", "propensity"),
        response=lambda rows: rows.outcome,
        weights=lambda rows: 1 / rows.propensity,
    )

    def averaged(arm):
        return [Term(arm.target, weight=1.0, value=arm.target.mean("projection"))]

    design = sf.simulation.paper_case(2).design(n_rct=1000, n_obs=2000, seed=1)
    formulas = {OUTCOME: "y ~ x1 + x2 + s", PROPENSITY: "t ~ x1", projection: "~ x1 + x2"}
    model = Estimator(design, Equation("Projection", averaged, efficient=False), formulas)
    fit = model.fit("sandwich")
    assert fit.params["ate"] == pytest.approx(1.815, abs=5e-4)
    assert fit.bse["ate"] == pytest.approx(0.283, abs=5e-4)
