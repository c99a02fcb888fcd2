"""A paper's methods, written from the record of one fit."""

from collections.abc import Iterable, Iterator, Sequence

from surrofuse.display.numbers import level
from surrofuse.errors import count, in_words
from surrofuse.results.summary.assumptions import assumptions
from surrofuse.results.summary.models_table import STUDIES, terms_left_out
from surrofuse.results.summary.record import Model, Record
from surrofuse.sources import OBS, TRIAL

MOST_NAMED = 15
"""More variables than this are counted, and left to the appendix."""
MOST_FORMS = 5
"""More kinds of term than this would make a sentence that no one reads."""


def methods(record: Record, alpha: float) -> list[list[str]]:
    """Four paragraphs' sentences: the data, the estimator, the assumptions, and inference."""
    return [
        [*_estimand(record), *_exclusions(record)],
        [*_estimator(record), *_censoring(record)],
        [*assumptions(record)],
        [*_missing(record), *_inference(record, alpha)],
    ]


def _named(record: Record, names: Iterable[str]) -> str:
    labels = list(map(record.studies.wording.of, names))
    if len(labels) > MOST_NAMED:
        return f"{len(labels)} variables (see the appendix)"
    return in_words(labels)


def _size(record: Record, source: str) -> str:
    flow = record.flow[source]
    size = count(flow.analysed, record.unit)
    return size if flow.clusters is None else f"{size} in {count(flow.clusters, 'cluster')}"


def _estimand(record: Record) -> Iterator[str]:
    about, endpoint = record.estimand, record.estimand.endpoint
    yield (
        f"We estimated the difference in the {about.quantity} between the arms '{about.arm(1)}' "
        f"and '{about.arm(0)}', in the {about.population} population."
    )
    used = [name for name in record.models["outcome"].columns if name in record.problem.surrogates]
    link = f", linked by the surrogate outcome{'s' if len(used) > 1 else ''} {_named(record, used)}"
    yield (
        f"We combined a randomized trial ({_size(record, TRIAL)} analysed) with an observational "
        f"study ({_size(record, OBS)}){link if used else ''}."
    )
    if endpoint is not None and any(period.fates.competing for period in record.follow_up):
        yield "Other events were treated as competing risks."
    if endpoint is not None and endpoint.landmark is not None:
        yield (
            f"The landmark was {about.wording.time(endpoint.landmark)}"
            f"{', when the surrogates were measured' if used else ''}, and until then only the "
            "trial's own events were used."
        )
    if record.studies.weights is not None:
        having = [STUDIES[each] for each in record.studies.sources_with(record.studies.weights)]
        yield (
            f"Sampling weights ({record.studies.wording.of(record.studies.weights)}) were applied "
            f"to the {' and the '.join(having)}."
        )


def _exclusions(record: Record) -> Iterator[str]:
    timed = record.estimand.endpoint is not None
    reasons = {
        "other_arms": "in other arms",
        "weightless": "with a weight of zero",
        "without_outcome": "without a follow-up time or status" if timed else "without the outcome",
        "before_landmark": "no longer at risk at the landmark",
    }
    for source, flow in record.flow.items():
        found = [f"{n:,} {why}" for key, why in reasons.items() if (n := getattr(flow, key))]
        if flow.incomplete:
            which = "another variable" if flow.without_outcome else "a variable"
            found.append(
                f"{flow.incomplete:,} with a missing value of {which} that the analysis used"
            )
        if found:
            given = count(flow.given, record.unit)
            yield f"Of the {given} in the {STUDIES[source]}, we excluded {in_words(found)}."


def _estimator(record: Record) -> Iterator[str]:
    problem, options, models = record.problem, record.problem.options, record.models
    outcome = models["outcome"]
    units = f"{record.unit}s"
    targeted = "targeting" in models
    source = f"of {record.analysis.equation.authors}"
    if targeted:
        source = "in a form that extends the doubly robust estimator " + source
    yield f"We used {record.estimand.estimator}{',' if targeted else ''} {source}."
    kind = outcome.learner or problem.family.name_in_prose(penalised=targeted)
    terms = _named(record, outcome.columns) or "an intercept"
    yield (
        f"The outcome was modelled in the observational study by {kind} on {terms}, "
        f"{_treatment_in(outcome)}, and was predicted for the trial's {units}."
    )
    if options.endpoint is not None and not options.endpoint.is_chance:
        yield "That model's response was the fraction of the horizon that was lost to the event."
    if len(outcome.forms) > MOST_FORMS:
        yield "The model had transformations or interactions of those, as the appendix shows."
    elif outcome.forms:
        yield f"The model's terms included {in_words(outcome.forms)}."
    balanced = models["selection"].columns if "selection" in models else ()
    on = _named(record, balanced) or "no variable"
    if balanced and _are_same_variables(balanced, outcome.columns):
        on = "the same variables"
    if record.targets_trial:
        m = models["targeting"].rows[0]
        have = "with follow-up" if options.endpoint else "whose outcome was known"
        have = "at risk at the landmark" if problem.sample.at_risk is not None else have
        weighted = f", weighted to resemble their arm on {on} (entropy balancing)"
        if record.uses_complete_trial_outcomes:
            weighted = ""
        yield f"The prediction was recalibrated on the {m:,} trial {units} {have}{weighted}."
    elif targeted:
        yield (
            f"The observational {units} were weighted to resemble each arm of the trial on {on} "
            "(entropy balancing), and the predictions were updated with their weighted residuals."
        )
    elif "selection" in models:
        cap = "" if options.weight_cap is None else f", capped at {options.weight_cap:g}"
        yield (
            f"The predictions were corrected with the observational {units}' residuals, weighted "
            f"by their odds of being in the trial given {on}{cap}."
        )
    adjusted = _named(record, models["adjustment"].columns) if "adjustment" in models else ""
    adjusted = adjusted and f", and adjusted for {adjusted}"
    yield f"The arms were compared {_weighting(record)}{adjusted}."
    if "participation" in models:
        given = _named(record, models["participation"].columns) or "no variable"
        yield (
            "To carry the result to the observational population, the residuals of both studies "
            f"were also weighted by the odds of being in the observational study given {given}, "
            f"and the adjusted predictions were averaged over that study's {units}."
        )
    for model in (model for model in models.values() if model.learner):
        yield f"The {model.name} model was {model.learner}."
    if options.learners:
        yield f"Every model was cross-fitted in {options.n_folds} folds."


def _are_same_variables(first: Sequence[str], second: Sequence[str]) -> bool:
    """Tell whether two models have the same variables, in the same order if those are named."""
    if len(first) > MOST_NAMED:
        return set(first) == set(second)
    return first == second


def _treatment_in(model: Model) -> str:
    if model.interactions:
        return "with treatment interactions"
    if len(model.rows) == 2:
        return "separately by arm"
    return "with the treatment as a term" if model.names_treatment else "without the treatment"


def _weighting(record: Record) -> str:
    known = record.problem.options.known_propensity
    if known is None:
        terms = _named(record, record.models["propensity"].columns)
        score = f"a propensity score that was estimated from {terms}"
        return f"with inverse weighting by {score if terms else 'the share that was treated'}"
    shown = record.studies.wording.of(known) if isinstance(known, str) else f"{known:.3g}"
    return f"with inverse weighting by the known probability of treatment ({shown})"


def _censoring(record: Record) -> Iterator[str]:
    if (endpoint := record.estimand.endpoint) is None:
        return
    source, prefix = (TRIAL, "trial_") if record.targets_trial else (OBS, "")
    if not sum(record.models[f"{prefix}censoring"].events.values()):
        late = "" if endpoint.landmark is None else "after the landmark and "
        yield f"No one in the {STUDIES[source]} was censored {late}before the horizon."
    elif record.analysis.equation.efficient:
        how = "Cox models for the event and for censoring"
        if record.targets_trial:
            how = _trial_cox_models(record)
        elif not record.models["censoring"].columns:
            how = "a Cox model for the event and a Kaplan-Meier curve for censoring"
        yield (
            f"Censoring in the {STUDIES[source]} was handled by augmented inverse probability of "
            f"censoring weighting, with {how}."
        )
    else:
        yield (
            f"The outcome of censored observational {record.unit}s was replaced by its expected "
            "value under a Cox model."
        )
    if any(p.fates.censored for p in record.follow_up if p.end == endpoint.landmark):
        yield "Censoring in the trial before the landmark was handled by Kaplan-Meier weights."
    yield from terms_left_out(record)


def _trial_cox_models(record: Record) -> str:
    score = "the prediction (a prognostic score)"
    event = score if "score" in record.models["trial_event"].matrix_columns else ""
    censoring = _named(record, record.models["trial_censoring"].columns) or event
    if not censoring:
        return "Kaplan-Meier curves"
    if censoring == event:
        return f"Cox models for the event and for censoring on {score}"
    return (
        f"a Cox model for censoring on {censoring}{event and ', and one for the event on '}{event}"
    )


def _missing(record: Record) -> Iterator[str]:
    imputed, flows = record.imputed, record.flow.values()
    if imputed is not None and imputed.cells:
        names = _named(record, dict.fromkeys(name for flow in flows for name in flow.imputed))
        more = _named(record, imputed.auxiliary)
        more = more and f" with {more} as auxiliary data"
        yield (
            f"Missing values of {names} ({count(imputed.gaps.n_incomplete, record.unit)}) were "
            f"imputed {record.n_fits} times within each study, by substantive-model-compatible "
            f"multiple imputation{more}, assuming that they were missing at random. The estimates "
            "were pooled by Rubin's rules."
        )
    elif imputed is None and record.n_fits > 1:
        yield f"Estimates from {record.n_fits} imputed data sets were pooled by Rubin's rules."
    if unmeasured := record.flow[TRIAL].unmeasured:
        yield (
            f"In the trial, {count(unmeasured, record.unit)} reached the landmark without a "
            "surrogate, and the others then at risk in the same arm were weighted to replace them."
        )
    yield from _kept_without_outcome(record)
    if unmeasured or any(flow.incomplete or flow.without_outcome for flow in flows):
        yield "We assumed that leaving out those with missing values did not bias the estimate."


def _kept_without_outcome(record: Record) -> Iterator[str]:
    """Describe the observational rows that count only towards the target population."""
    n_kept = record.flow[OBS].in_population_only
    if not n_kept:
        return
    lacking = "the outcome" if record.estimand.endpoint is None else "a follow-up time or status"
    yield (
        f"In the observational study, {count(n_kept, record.unit)} without {lacking} stayed in the "
        "target population, but did not enter the outcome model or the weighted residuals. We "
        "assumed that the outcome was missing at random, given the covariates, the surrogates and "
        "the treatment."
    )


def _inference(record: Record, alpha: float) -> Iterator[str]:
    analysis, method = record.analysis, record.analysis.method
    fitted = "the trial's models" if record.targets_trial else "every model"
    how = {
        "plugin": "the estimator's influence function",
        "sandwich": f"the sandwich estimator, which allows for the fitting of {fitted}"
        + (", with a small-sample correction" if method.small_sample else ""),
        "bootstrap": f"{method.n_boot:,} bootstrap resamples, in which {fitted} "
        f"{'were' if record.targets_trial else 'was'} fitted again",
    }[method.cov_type]
    yield f"Standard errors are from {how}."
    if record.targets_trial:
        yield "They are conditional on the observational study's prediction."
    if record.studies.cluster is not None:
        does = "allow for" if analysis.clustered else "ignore"
        yield f"They {does} clustering by {record.studies.wording.of(record.studies.cluster)}."
    t = ", from the t distribution" if analysis.df < float("inf") or record.n_fits > 1 else ""
    yield f"We report {level(alpha)} confidence intervals (CI) and two-sided P values{t}."
