"""A paper's methods, written from one fit."""

from collections.abc import Iterator, Sequence

from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.numbers import level
from surrofuse.errors import SOURCE_NAMES, count
from surrofuse.fitting.problem import Problem
from surrofuse.fitting.sample import FOLLOWED
from surrofuse.results.notes import measure_name

ESTIMATORS = {
    "TMLE": "a targeted form of the doubly robust estimator of Hu, Zhou and Wu, with penalised "
    "models and entropy balancing weights, which is surrofuse's own addition to their paper",
    "Doubly robust": "the doubly robust estimator of Hu, Zhou and Wu",
    "IPW": "the inverse probability weighted estimator of Hu, Zhou and Wu",
    "Surrogate index": "the surrogate index of Athey, Chetty, Imbens and Kang",
    "Efficient surrogate index": "the efficient surrogate index of Athey, Chetty, Imbens and Kang",
}
VARIANCES = {
    "plugin": "the plug-in formula for the estimator's variance",
    "sandwich": "the sandwich estimator, which allows for the fitting of every model",
    "bootstrap": "{n_boot:,} bootstrap resamples within each study (seed {seed}), in which every "
    "model was fitted again",
}


def quantity(problem: Problem) -> str:
    """What each arm's mean is: 'risk at time 5'."""
    if (endpoint := problem.options.endpoint) is None:
        return f"{measure_name(problem)} of {problem.outcome_name}"
    cause = "" if endpoint.cause is None else f" (event {endpoint.cause})"
    word = {"survival": "at", "risk": "by"}.get(endpoint.measure, "up to")
    return f"{measure_name(problem)}{cause} {word} time {endpoint.horizon:g}"


def methods_paragraph(fits: Sequence[Fitted], alpha: float) -> str:
    """The estimand, the estimator, the handling of gaps, and the standard errors."""
    return " ".join([*_estimand(fits[0]), *_estimator(fits[0]), *_inference(fits, alpha)])


def _estimand(fit: Fitted) -> Iterator[str]:
    problem, studies, endpoint = (
        fit.analysis.problem,
        fit.studies,
        fit.analysis.problem.options.endpoint,
    )
    population = SOURCE_NAMES[problem.options.population]
    yield (
        f"We estimated the difference in the {quantity(problem)} between the arms "
        f"'{studies.arm_name(1)}' and '{studies.arm_name(0)}' of {studies.treatment}, in the "
        f"{population} population."
    )
    used = [name for name in studies.surrogates if problem.matrices["outcome"].has(name)]
    yield (
        f"A randomized trial of {count(problem.sample.n_rct, 'participant')} was combined with an "
        f"observational study of {problem.sample.n_obs:,}, through the short-term "
        f"outcome{'s' * (len(used) > 1)} {', '.join(used)}."
    )
    if endpoint is not None:
        others = "" if endpoint.cause is None else " Other events competed with it."
        yield f"The outcome was the time to an event, {problem.outcome_name}.{others}"
        yield "Where follow-up ended before the horizon, the outcome was imputed from Cox models."
    if endpoint is not None and endpoint.landmark is not None:
        yield (
            f"The short-term outcomes were measured at a landmark time of {endpoint.landmark:g}, "
            "and until then the trial's own events were used."
        )


def _estimator(fit: Fitted) -> Iterator[str]:
    problem, options, name = (
        fit.analysis.problem,
        fit.analysis.problem.options,
        fit.analysis.equation.name,
    )
    yield f"We used {ESTIMATORS.get(name.partition(' (')[0], f'the estimator {name}')}."
    yield f"The outcome model had the family {problem.family.description}."
    if problem.informant == FOLLOWED:
        yield (
            f"Its predictions were corrected with the {len(problem.sample.followed()):,} trial "
            "participants who were followed."
        )
    if options.known_propensity is not None:
        yield f"The probability of treatment in the trial was known ({options.known_propensity})."
    if options.weight_cap is not None:
        yield f"Selection weights were capped at {options.weight_cap:g}."
    for role, learner in options.learners.items():
        yield (
            f"The {role} model was {learner.description}, cross-fitted in {options.n_folds} folds."
        )
    if fit.studies.weights is not None:
        yield f"Every model and mean used the sampling weights {fit.studies.weights}."


def _inference(fits: Sequence[Fitted], alpha: float) -> Iterator[str]:
    analysis, method, imputed = fits[0].analysis, fits[0].analysis.method, fits[0].imputed
    if imputed is not None and imputed.cells:
        yield (
            f"Missing values were imputed {len(fits)} times within each study, compatibly with "
            f"the outcome model (seed {method.seed}), assuming that they were missing at random, "
            "and the fits were pooled by Rubin's rules."
        )
    elif imputed is None and len(fits) > 1:
        yield f"Fits to {len(fits)} imputed data sets were pooled by Rubin's rules."
    if analysis.problem.options.missing == "drop":
        yield "Rows with a missing value were left out."
    how = VARIANCES[method.cov_type].format(n_boot=method.n_boot, seed=method.seed)
    how += ", with a small-sample correction" * (
        method.cov_type == "sandwich" and method.small_sample
    )
    how += f", clustered by {fits[0].studies.cluster}" * analysis.clustered
    yield f"Standard errors are from {how}. Intervals are {level(alpha)}, and tests two-sided."
