"""Which fits may be pooled, and the doubts about the imputations behind them."""

from dataclasses import fields
from typing import Any

from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis


def check_poolable(fits: FitSet) -> None:
    """Refuse fits that differ in more than their imputed values."""
    first, *others = (
        _specification(fits.analysis(k), fits.given_studies(k)) for k in range(len(fits))
    )
    for place, other in enumerate(others, 2):
        for key in (key for key in {**first, **other} if first.get(key) != other.get(key)):
            raise FusionError(
                f"Only fits of one model can be pooled, but the {key} is {first.get(key)!r} in fit "
                f"1 and {other.get(key)!r} in fit {place}. To set them side by side, use compare()."
            )


def _specification(analysis: Analysis, studies: Studies) -> dict[str, Any]:
    problem, method = analysis.problem, analysis.method
    options = {
        field.name: getattr(problem.options, field.name) for field in fields(problem.options)
    }
    options["family"] = problem.family.description
    options["learners"] = {name: repr(each.template) for name, each in options["learners"].items()}
    written = {n: m for n, m in problem.matrices.items() if problem.nuisances[n].formula.exists}
    formulas = {f"{n} formula": "".join(m.formula.split()) for n, m in written.items()}
    return {
        "estimator": analysis.equation.name,
        **formulas,
        **options,
        **{f"way of fitting the {n}": each.arms.name for n, each in problem.nuisances.items()},
        "covariance": "plugin" if method.fell_back else method.cov_type,
        "small_sample": method.small_sample,
        "column of clusters": studies.cluster,
        "column of weights": studies.weights,
        "treatment": problem.treatment,
        "treated arm": studies.labels[0],
        "control arm": studies.labels[1],
        "set of surrogates": sorted(studies.surrogates),
    }
