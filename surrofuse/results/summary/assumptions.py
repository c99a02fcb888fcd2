"""State the assumptions of an estimate, in sentences that both the summary and the report print."""

from collections.abc import Iterator

from surrofuse.results.summary.record import FitRecord
from surrofuse.sources import OBS


def state_assumptions(record: FitRecord) -> Iterator[str]:
    """Yield the assumption that identifies the effect, and then any assumption about censoring."""
    yield _identifying_assumption(record)
    if record.estimand.endpoint is not None:
        yield _censoring_assumption(record, record.estimand.endpoint.landmark)


def _identifying_assumption(record: FitRecord) -> str:
    """State the assumption under which the data identify the effect."""
    options = record.problem.options
    if options.population == OBS:
        return (
            "The estimate is of the effect in the observational population. It assumes that, given "
            "the covariates, the potential outcomes are alike in both studies; that given the "
            "surrogates too, the observational treatment is unconfounded; and that the trial "
            "covers that population (Assumptions 4 and 5 of Hu, Zhou and Wu)."
        )
    if record.targets_trial:
        first_sentence = "The estimate does not assume that the observational study is unbiased."
        if record.uses_complete_trial_outcomes:
            return first_sentence
        return (
            f"{first_sentence} It assumes that the trial's outcomes are missing at random, given "
            "the arm and the terms that were balanced."
        )
    if options.direct_effect:
        return (
            "The estimate assumes mean exchangeability across studies: given the covariates, the "
            "surrogates and the treatment, the mean outcome is the same in both."
        )
    return (
        "The estimate assumes no direct effect: that the treatment acts only through the "
        "surrogates, and that given them and the covariates the mean outcome is the same in both "
        "studies. That is a strong assumption."
    )


def _censoring_assumption(record: FitRecord, landmark: float | None) -> str:
    """State the variables given which censoring must be independent of the event.

    The landmark, if there is one, is the time at which the surrogates are measured.
    """
    if not record.analysis.equation.efficient:
        study = "observational study"
        given = "the outcome model's terms"
    elif record.targets_trial:
        study = "trial"
        given = _name_trial_censoring_terms(record)
    else:
        study = "observational study"
        given = "the terms of the Cox models"

    claim = f"It assumes that censoring in the {study} is independent of the event, given {given}"
    if any(period.status_counts.censored for period in record.follow_up if period.end == landmark):
        return f"{claim}; and in the trial before the landmark, given the arm alone."
    return f"{claim}."


def _name_trial_censoring_terms(record: FitRecord) -> str:
    """Name the variables of the trial's censoring model, which is fitted in each arm."""
    model = record.models["trial_censoring"]
    if model.columns:
        return "the arm and the censoring model's terms"
    if "score" in model.formula:
        # The package adds the term "score", which is the outcome model's prediction.
        return "the arm and the prognostic score"
    return "the arm"
