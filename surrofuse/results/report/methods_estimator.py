"""Write the paragraph of a report's methods that describes the estimator and its models.

The sentences are built from the `FitRecord` of a fit. `record.models` has those of the following
models that the estimator uses.

- outcome: predicts the outcome from the covariates and surrogates, in the observational study.
- selection: weights the rows that have an outcome, so that they resemble the trial.
- surrogate_score: gives the probability of treatment from the surrogates, for the surrogate index.
- targeting: updates the predictions, in the targeted maximum likelihood estimator (TMLE).
- propensity: gives the probability of treatment in the trial.
- adjustment: adjusts the comparison of the trial's arms for the covariates.
- participation: carries the effect over to the observational population.
- censoring, trial_censoring, trial_event: Cox models for a censored outcome.

A fit "targets the trial" if the targeting uses the outcomes that were observed in the trial, and
not those of the observational study. A learner is a machine-learning model that replaces a GLM. The
landmark is the time at which the surrogates are measured.
"""

from collections.abc import Iterable, Iterator

from surrofuse.errors import join_words
from surrofuse.results.summary.models_table import STUDY_NAMES, cox_without_terms_notes
from surrofuse.results.summary.record import FitRecord, ModelRecord
from surrofuse.sources import OBS, TRIAL

MAX_NAMED_VARIABLES = 15
"""A sentence only counts a longer list of variables, and refers to the appendix for their names."""

MAX_LISTED_FORMS = 5
"""A longer list of a model's transformations and interactions would be too long to read."""


def list_variables(record: FitRecord, names: Iterable[str]) -> str:
    """List columns by their labels, as in "age, sex and stage". No columns give an empty text."""
    labels = [record.studies.wording.name_in_sentence(name) for name in names]
    if len(labels) > MAX_NAMED_VARIABLES:
        return f"{len(labels)} variables (see the appendix)"
    return join_words(labels)


def describe_estimator(record: FitRecord) -> Iterator[str]:
    """Yield the paragraph's sentences, in the order of the estimator's steps."""
    yield _name_estimator(record)
    yield from _describe_outcome_model(record)
    yield from _describe_correction(record)
    yield from _describe_comparison(record)
    yield from _describe_population_weights(record)
    yield from _describe_learners(record)
    yield from _describe_censoring(record)


def _name_estimator(record: FitRecord) -> str:
    """Name the estimator and credit its authors."""
    estimator = record.estimand.estimator
    authors = record.analysis.equation.authors
    if "targeting" in record.models:
        return (
            f"We used {estimator}, in a form that extends the doubly robust estimator of {authors}."
        )
    return f"We used {estimator} of {authors}."


def _describe_outcome_model(record: FitRecord) -> Iterator[str]:
    """Describe the kind of outcome model, its variables and the form of its terms."""
    problem = record.problem
    model = record.models["outcome"]
    if model.learner:
        kind = f"machine learning ({model.learner})"
    else:
        kind = problem.family.name_in_prose(penalised="targeting" in record.models)
    yield (
        f"The outcome was modelled in the observational study by {kind}, "
        f"{_describe_role_of_treatment(model)}, and was predicted for the trial's "
        f"{record.row_noun}s."
    )
    if len(model.columns) > 1:
        yield f"The outcome model's predictors were {list_variables(record, model.columns)}."
    elif model.columns:
        yield f"The outcome model's predictor was {list_variables(record, model.columns)}."
    else:
        yield "The outcome model had no other predictor."

    endpoint = problem.options.endpoint
    if endpoint is not None and not endpoint.is_probability:
        # The endpoint is a restricted mean time.
        yield "The outcome model's response was the fraction of the period lost to the event."
    if len(model.term_descriptions) > MAX_LISTED_FORMS:
        yield "The outcome model included transformations or interactions (see the appendix)."
    elif model.term_descriptions:
        yield f"The outcome model's terms included {join_words(model.term_descriptions)}."


def _describe_role_of_treatment(model: ModelRecord) -> str:
    """Return a phrase that says how the treatment enters a model."""
    if model.has_treatment_interactions:
        return "with treatment interactions"
    if len(model.row_counts) == 2:
        return "separately by arm"
    if model.formula_has_treatment:
        return "with the treatment as a term"
    return "without the treatment"


def _describe_correction(record: FitRecord) -> Iterator[str]:
    """Say how the outcome model's predictions were corrected, if the estimator corrects them."""
    if record.targets_trial:
        yield _describe_recalibration(record)
    elif "targeting" in record.models:
        yield (
            f"The observational {record.row_noun}s were weighted to resemble each arm of the trial "
            f"on {_list_model_variables(record, 'selection')} (entropy balancing), and the "
            "predictions were updated with their weighted residuals."
        )
    elif "selection" in record.models:
        weight_cap = record.problem.options.weight_cap
        cap = "" if weight_cap is None else f", capped at {weight_cap:g}"
        yield (
            f"The predictions were corrected with the observational {record.row_noun}s' residuals, "
            "weighted by their odds of being in the trial given "
            f"{_list_model_variables(record, 'selection')}{cap}."
        )
    if "surrogate_score" in record.models:
        yield (
            "For each arm, those residuals were also weighted by the surrogate score, which is the "
            "probability of that arm in the trial given "
            f"{_list_model_variables(record, 'surrogate_score')}."
        )


def _describe_recalibration(record: FitRecord) -> str:
    """Say which trial rows corrected the predictions of a fit that targets the trial."""
    problem = record.problem
    if problem.sample.measured_at_landmark is not None:
        which = "at risk at the landmark"
    elif problem.options.endpoint is not None:
        which = "with follow-up"
    else:
        which = "whose outcome was known"

    n_rows = record.models["targeting"].row_counts[0]
    sentence = f"The prediction was recalibrated on the {n_rows:,} trial {record.row_noun}s {which}"
    if not record.uses_complete_trial_outcomes:
        variables = _list_model_variables(record, "selection")
        sentence += f", weighted to resemble their arm on {variables} (entropy balancing)"
    return f"{sentence}."


def _list_model_variables(record: FitRecord, name: str) -> str:
    """List a model's variables, without repeating the outcome model's list."""
    variables = record.models[name].columns
    if not variables:
        return "no variable"
    if set(variables) == set(record.models["outcome"].columns):
        return "the outcome model's predictors"
    return list_variables(record, variables)


def _describe_comparison(record: FitRecord) -> Iterator[str]:
    """Say how the trial's arms were weighted and adjusted when they were compared."""
    yield f"The arms were compared with inverse weighting by {_name_propensity_score(record)}."
    if "targeting" not in record.models:
        if record.problem.options.normalize:
            yield "The weights were normalized."
        else:
            yield "The weights were not normalized."
    adjustment = record.models.get("adjustment")
    if adjustment is not None and adjustment.columns:
        yield f"The comparison was adjusted for {list_variables(record, adjustment.columns)}."


def _name_propensity_score(record: FitRecord) -> str:
    """Name the probability of treatment: an estimate, a known column, or a known number."""
    known = record.problem.options.known_propensity
    if known is None:
        variables = record.models["propensity"].columns
        if not variables:
            return "the proportion treated"
        return f"a propensity score that was estimated from {list_variables(record, variables)}"
    if isinstance(known, str):
        label = record.studies.wording.label_in_sentence(known)
        return f"the known probability of treatment ({label})"
    return f"the known probability of treatment ({known:.3g})"


def _describe_population_weights(record: FitRecord) -> Iterator[str]:
    """Describe the extra weights of an estimate for the observational population."""
    if "participation" not in record.models:
        return
    variables = list_variables(record, record.models["participation"].columns) or "no variable"
    yield (
        "To carry the result to the observational population, the residuals of both studies "
        f"were also weighted by the odds of being in the observational study given {variables}, "
        f"and the adjusted predictions were averaged over that study's {record.row_noun}s."
    )


def _describe_learners(record: FitRecord) -> Iterator[str]:
    """Name the machine-learning models other than the outcome model, and the cross-fitting."""
    for model in record.models.values():
        if model.learner and model.name != "outcome":
            name = model.name.replace("_", " ")
            yield f"The {name} model was fitted by machine learning ({model.learner})."
    options = record.problem.options
    if not options.learners:
        return
    yield (
        f"The models were cross-fitted in {options.n_folds} folds, so that each prediction came "
        "from a model fitted to the other folds."
    )
    if options.n_repeats > 1:
        yield f"The results of {options.n_repeats} random divisions into folds were combined."


def _describe_censoring(record: FitRecord) -> Iterator[str]:
    """Say how censoring was handled, if the outcome is a time to an event."""
    endpoint = record.estimand.endpoint
    if endpoint is None:
        return
    if record.targets_trial:
        study = STUDY_NAMES[TRIAL]
        censoring_model = record.models["trial_censoring"]
    else:
        study = STUDY_NAMES[OBS]
        censoring_model = record.models["censoring"]

    # The "events" of a censoring model are the censored rows.
    n_censored = sum(censoring_model.events.values())
    if n_censored == 0:
        when = f"before {record.estimand.wording.format_time(endpoint.horizon)}"
        if endpoint.landmark is not None:
            when = f"after the landmark and {when}"
        yield f"No one in the {study} was censored {when}."
    elif record.analysis.equation.efficient:
        yield (
            f"Censoring in the {study} was handled by augmented inverse probability of "
            f"censoring weighting, with {_name_survival_models(record)}."
        )
    else:
        yield (
            f"The outcome of censored observational {record.row_noun}s was replaced by its "
            "expected value under a Cox model."
        )

    before_landmark = [period for period in record.follow_up if period.end == endpoint.landmark]
    if any(period.status_counts.censored for period in before_landmark):
        yield "Censoring in the trial before the landmark was handled by Kaplan-Meier weights."
    yield from cox_without_terms_notes(record)


def _name_survival_models(record: FitRecord) -> str:
    """Name the models for the event and for censoring, in the study whose outcomes are used."""
    if record.targets_trial:
        return _name_trial_survival_models(record)
    if record.models["censoring"].columns:
        return "Cox models for the event and for censoring"
    return "a Cox model for the event and a Kaplan-Meier curve for censoring"


def _name_trial_survival_models(record: FitRecord) -> str:
    """Name the trial's models for the event and for censoring, with their terms.

    The event model's only possible term is the prognostic score, which is the outcome model's
    prediction. The censoring model has the same term, unless the user gave it variables.
    """
    score = "the prediction (a prognostic score)"
    uses_score = "score" in record.models["trial_event"].matrix_columns
    censoring_variables = record.models["trial_censoring"].columns
    if censoring_variables:
        phrase = f"a Cox model for censoring on {list_variables(record, censoring_variables)}"
        if uses_score:
            phrase += f", and one for the event on {score}"
        return phrase
    if uses_score:
        return f"Cox models for the event and for censoring on {score}"
    return "Kaplan-Meier curves"
