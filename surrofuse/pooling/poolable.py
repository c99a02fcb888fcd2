"""Check that the fits which are passed to `pool` all use the same model, as Rubin's rules need."""

from dataclasses import fields
from typing import Any

from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis


def check_poolable(fits: FitSet) -> None:
    """Raise an error if the fits differ in their estimator, formulas, options or columns' roles."""
    settings = [_model_settings(fits.analysis(k), fits.given_studies(k)) for k in range(len(fits))]
    first = settings[0]
    for number, other in enumerate(settings[1:], start=2):
        for name in first | other:
            if first.get(name) != other.get(name):
                raise FusionError(
                    f"pool() needs the same model and options in every fit, but the {name} is "
                    f"{first.get(name)!r} in fit 1 and {other.get(name)!r} in fit {number}. Fit "
                    "every imputed data set in the same way, or use compare() to show different "
                    "models side by side."
                )


def _model_settings(analysis: Analysis, studies: Studies) -> dict[str, Any]:
    """Return the settings that pooled fits must share, under their names in an error message."""
    problem = analysis.problem
    method = analysis.method
    formulas = {
        f"{name} formula": "".join(matrix.formula.split())
        for name, matrix in problem.matrices.items()
        if problem.nuisances[name].formula.exists
    }
    options = {
        field.name: getattr(problem.options, field.name) for field in fields(problem.options)
    }
    # Each fit has its own family and learner objects, so their descriptions are compared.
    options["family"] = problem.family.description
    options["learners"] = {
        name: repr(learner.template) for name, learner in problem.options.learners.items()
    }
    arm_handling = {
        f"way of fitting the {name}": nuisance.arms.name
        for name, nuisance in problem.nuisances.items()
    }
    return {
        "estimator": analysis.equation.name,
        **formulas,
        **options,
        **arm_handling,
        # The data can make one fit replace the default variance, which is no change of model.
        "covariance": "plugin" if method.fallback_reason else method.cov_type,
        "small_sample": method.small_sample,
        "column of clusters": studies.cluster,
        "column of weights": studies.weights,
        "treatment": problem.treatment,
        "treated arm": studies.arm_labels[0],
        "control arm": studies.arm_labels[1],
        "set of surrogates": sorted(studies.surrogates),
    }
