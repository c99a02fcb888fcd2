"""State the assumptions of an estimate, in sentences that both the summary and the report print."""

from collections.abc import Iterator

from surrofuse.nuisances.trial_targeted import SCORE_COLUMN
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
            "The estimate is of the effect in the observational population. It makes three "
            "assumptions (Assumptions 4 and 5 of Hu, Zhou and Wu). Given the covariates, the "
            "potential outcomes have the same distribution in both studies. Given the covariates "
            "and the surrogates, the treatment in the observational study is unconfounded. The "
            "trial covers the range of covariates in that population."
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
            "surrogates and the treatment, the mean outcome is the same in both studies."
        )
    return (
        "The estimate assumes no direct effect, which is a strong assumption. It means that the "
        "treatment acts only through the surrogates. The mean outcome, given the surrogates and "
        "the covariates, must also be the same in both studies."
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

    # With complete trial outcomes, the previous sentence says only what is not assumed.
    is_first_assumption = record.targets_trial and record.uses_complete_trial_outcomes
    opening = "The estimate assumes" if is_first_assumption else "The estimate also assumes"
    claim = f"{opening} that censoring in the {study} is independent of the event, given {given}"
    before_landmark = [period for period in record.follow_up if period.end == landmark]
    if any(period.status_counts.censored for period in before_landmark):
        return (
            f"{claim}. In the trial, censoring before the landmark must be independent of the "
            "event, given the arm alone."
        )
    return f"{claim}."


def _name_trial_censoring_terms(record: FitRecord) -> str:
    """Name the variables of the trial's censoring model, which is fitted in each arm."""
    model = record.models["trial_censoring"]
    if model.columns:
        return "the arm and the censoring model's terms"
    if SCORE_COLUMN in model.matrix_columns:
        # The package adds this column, which is the outcome model's prediction.
        return "the arm and the prognostic score"
    return "the arm"
