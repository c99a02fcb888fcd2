"""What an estimate assumes, in words that serve both the summary and the report."""

from collections.abc import Iterator

from surrofuse.results.summary.record import Record
from surrofuse.sources import OBS


def assumptions(record: Record) -> Iterator[str]:
    """The assumption that identifies the effect, and then any about censoring."""
    yield _identification(record)
    if (endpoint := record.estimand.endpoint) is None:
        return
    given, study = "the terms of the Cox models", "observational study"
    if not record.analysis.equation.efficient:
        given = "the outcome model's terms"
    elif record.targets_trial:
        study, model = "trial", record.models["trial_censoring"]
        terms = "the censoring model's terms" if model.columns else "the prognostic score"
        given = f"the arm and {terms}" if model.columns or "score" in model.formula else "the arm"
    early = any(each.fates.censored for each in record.follow_up if each.end == endpoint.landmark)
    yield (
        f"It assumes that censoring in the {study} is independent of the event, given {given}"
        + ("; and in the trial before the landmark, given the arm alone." if early else ".")
    )


def _identification(record: Record) -> str:
    options = record.problem.options
    if options.population == OBS:
        return (
            "The estimate is of the effect in the observational population. It assumes that, given "
            "the covariates, the potential outcomes are alike in both studies; that given the "
            "surrogates too, the observational treatment is unconfounded; and that the trial "
            "covers that population (Assumptions 4 and 5 of Hu, Zhou and Wu)."
        )
    if record.targets_trial:
        start = "The estimate does not assume that the observational study is unbiased."
        if record.uses_complete_trial_outcomes:
            return start
        return (
            f"{start} It assumes that the trial's outcomes are missing at random, given the arm "
            "and the terms that were balanced."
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
