"""Write the methods section of a report, from the `FitRecord` of one fit.

The record's `flow` counts what became of each study's rows, and its `row_noun` is the report's word
for a row: "participant" or "record". The `endpoint` is None unless the outcome is a time to an
event. Such an outcome may have a landmark, which is the time at which the surrogates are measured.

The paragraph on the estimator is the longest, and is written in `methods_estimator.py`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.display.numbers import format_confidence_level
from surrofuse.errors import format_count, join_words
from surrofuse.results.report.flow import Counts, Reason, count_exclusions, flag_missing_values
from surrofuse.results.report.methods_estimator import describe_estimator, list_variables
from surrofuse.results.summary.assumptions import state_assumptions
from surrofuse.results.summary.models_table import STUDY_NAMES
from surrofuse.results.summary.record import FitRecord
from surrofuse.sources import BOTH, OBS, SOURCES, TRIAL


class MethodsParagraphs(NamedTuple):
    """The four paragraphs of the methods, each as a list of sentences."""

    data: list[str]
    """The estimand, which is always the first sentence, and then the studies and any exclusions."""
    estimator: list[str]
    assumptions: list[str]
    inference: list[str]
    """The handling of missing values, the standard errors and the intervals."""


def describe_methods(record: FitRecord, alpha: float) -> MethodsParagraphs:
    """Write the sentences of the methods. The intervals have the confidence level 1 − `alpha`."""
    return MethodsParagraphs(
        data=[
            _describe_estimand(record),
            *_describe_studies(record),
            *_describe_exclusions(record),
        ],
        estimator=list(describe_estimator(record)),
        assumptions=list(state_assumptions(record)),
        inference=[*_describe_missing_values(record), *_describe_inference(record, alpha)],
    )


def _describe_estimand(record: FitRecord) -> str:
    """Say which difference was estimated, and in which population."""
    estimand = record.estimand
    return (
        f"We estimated the difference between {estimand.arm_in_sentence(1)} and "
        f"{estimand.arm_in_sentence(0)} in the {estimand.quantity}, for the "
        f"{estimand.population} population."
    )


def _describe_studies(record: FitRecord) -> Iterator[str]:
    """Describe the studies, their surrogates, and any competing risks, landmark or weights."""
    outcome_variables = record.models["outcome"].columns
    surrogates = [name for name in outcome_variables if name in record.problem.surrogates]
    sentence = (
        f"We analysed a randomized trial ({_describe_size(record, TRIAL)}) together with an "
        f"observational study ({_describe_size(record, OBS)})"
    )
    if surrogates:
        noun = "surrogate outcomes" if len(surrogates) > 1 else "surrogate outcome"
        sentence += f", linked by the {noun} {list_variables(record, surrogates)}"
    yield f"{sentence}."

    endpoint = record.estimand.endpoint
    if endpoint is not None and any(period.status_counts.competing for period in record.follow_up):
        yield "Other events were treated as competing risks."
    if endpoint is not None and endpoint.landmark is not None:
        landmark = record.estimand.wording.format_time(endpoint.landmark)
        if surrogates:
            landmark += ", when the surrogates were measured"
        yield f"The landmark was {landmark}, and until then only the trial's own events were used."

    studies = record.studies
    if studies.weights is not None:
        weighted = [STUDY_NAMES[source] for source in studies.sources_with(studies.weights)]
        label = studies.wording.label_in_sentence(studies.weights)
        yield f"Sampling weights ({label}) were applied to the {' and the '.join(weighted)}."


def _describe_size(record: FitRecord, source: str) -> str:
    """Give the analysed size of one study, such as "240 records in 40 clusters"."""
    flow = record.flow[source]
    size = format_count(flow.analysed, record.row_noun)
    if flow.clusters is None:
        return size
    return f"{size} in {format_count(flow.clusters, 'cluster')}"


def _describe_exclusions(record: FitRecord) -> Iterator[str]:
    """Yield a sentence for each study from which rows were excluded."""
    for source, flow in record.flow.items():
        exclusions = _list_exclusions(record, source)
        if exclusions:
            n_given = format_count(flow.given, record.row_noun)
            yield (
                f"Of the {n_given} in the {STUDY_NAMES[source]}, we excluded "
                f"{join_words(exclusions)}."
            )


def _list_exclusions(record: FitRecord, source: str) -> list[str]:
    """List each reason that excluded rows of one study, such as "12 in other arms"."""
    variable = "another variable" if record.flow[source].without_outcome else "a variable"
    phrases = {
        Reason.OTHER_ARM: "in other arms",
        Reason.ZERO_WEIGHT: "with a weight of zero",
        Reason.WITHOUT_OUTCOME: f"without {_name_outcome_data(record)}",
        Reason.BEFORE_LANDMARK: "no longer at risk at the landmark",
        Reason.INCOMPLETE: f"with a missing value of {variable} that the analysis used",
    }
    exclusions = []
    for reason, counts in count_exclusions(record, source).items():
        if counts[None]:
            exclusions.append(f"{counts[None]:,} {phrases[reason]}{_describe_arms(record, counts)}")
    return exclusions


def _describe_arms(record: FitRecord, counts: Counts) -> str:
    """Return a parenthesis that divides a count between the arms, or no text if that is unknown."""
    if any(arm not in counts for arm in ARMS):
        return ""
    for arm in ARMS:
        if counts[arm] == counts[None]:
            where = f"in {record.estimand.arm_in_sentence(arm)}"
            return f" ({where})" if counts[arm] == 1 else f" (all {where})"
    parts = [f"{counts[arm]:,} in {record.estimand.arm_in_sentence(arm)}" for arm in ARMS]
    n_without_arm = counts[None] - sum(counts[arm] for arm in ARMS)
    if n_without_arm:
        parts.append(f"{n_without_arm:,} whose arm was unknown")
    return f" ({join_words(parts)})"


def _name_outcome_data(record: FitRecord) -> str:
    """Name what a row lacks if its outcome is missing."""
    if record.estimand.endpoint is None:
        return "the outcome"
    return "a follow-up time or status"


def _describe_missing_values(record: FitRecord) -> Iterator[str]:
    """Say how missing values were handled, and what was assumed about them."""
    yield from _describe_imputation(record)
    yield from _describe_filled_values(record)

    n_unmeasured = record.flow[TRIAL].without_surrogates
    if n_unmeasured:
        yield (
            f"In the trial, {format_count(n_unmeasured, record.row_noun)} reached the landmark "
            "without a surrogate, and the others then at risk in the same arm were weighted "
            "to represent them. We assumed that this did not bias the estimate."
        )

    n_population_only = record.flow[OBS].in_population_only
    if n_population_only:
        yield (
            f"In the observational study, {format_count(n_population_only, record.row_noun)} "
            f"without {_name_outcome_data(record)} stayed in the target population, but did not "
            "enter the outcome model or the weighted residuals. We assumed that the outcome was "
            "missing at random, given the covariates, the surrogates and the treatment."
        )

    excluded = []
    if any(flow.without_outcome for flow in record.flow.values()):
        excluded.append(f"without {_name_outcome_data(record)}")
    if any(flow.incomplete for flow in record.flow.values()):
        excluded.append("with other missing values" if excluded else "with missing values")
    if excluded:
        yield f"We assumed that excluding those {' or '.join(excluded)} did not bias the estimate."


def _describe_filled_values(record: FitRecord) -> Iterator[str]:
    """Describe the missing values that a formula handled itself, as `x.fillna(0)` does.

    These are the values that a model needed, which were missing in an analysed row and not imputed.
    """
    sample = record.problem.sample
    is_filled = np.zeros(sample.n, dtype=bool)
    names = []
    for name in record.variables:
        is_missing = flag_missing_values(record, name)
        for source in _sources_that_need(record, name):
            rows = sample.rows(source)
            if name not in record.flow[source].imputed and is_missing[rows].any():
                is_filled[rows] |= is_missing[rows]
                names.append(name)
    if names:
        yield (
            f"Missing values of {list_variables(record, dict.fromkeys(names))} "
            f"({format_count(is_filled.sum(), record.row_noun)}) were handled within the models, "
            "by a substitute value or an indicator of missingness (see the appendix). The "
            "assumptions must then hold given these variables as recorded, and not their true "
            "values."
        )


def _sources_that_need(record: FitRecord, name: str) -> list[str]:
    """List the studies in which some model reads a column."""
    sources: set[str] = set()
    for model in record.models.values():
        if name not in model.columns:
            continue
        # The outcome model is fitted in one study, and makes predictions in the other.
        if model.name == "outcome" or model.source == BOTH:
            sources.update(SOURCES)
        else:
            sources.add(OBS if model.source == OBS else TRIAL)
    return [source for source in SOURCES if source in sources]


def _describe_imputation(record: FitRecord) -> Iterator[str]:
    """Describe any multiple imputation, whether the package or the user did it."""
    imputed = record.imputed
    if imputed is None:
        # Several fits without a record of imputation were passed to `pool` by the user.
        if record.n_fits > 1:
            yield f"Estimates from {record.n_fits} imputed data sets were pooled by Rubin's rules."
        return
    if not imputed.cells:
        # Imputation was requested, but no value was missing.
        return

    columns = dict.fromkeys([*record.flow[TRIAL].imputed, *record.flow[OBS].imputed])
    method = "substantive-model-compatible multiple imputation"
    if imputed.auxiliary:
        method += f" with {list_variables(record, imputed.auxiliary)} as auxiliary data"
    yield (
        f"Missing values of {list_variables(record, columns)} "
        f"({format_count(imputed.incomplete.n_incomplete, record.row_noun)}) were imputed "
        f"{record.n_fits} times within each study, by {method}, assuming that they were missing at "
        "random. The estimates were pooled by Rubin's rules."
    )


def _describe_inference(record: FitRecord, alpha: float) -> Iterator[str]:
    """Describe the standard errors, the confidence intervals and the P values."""
    analysis = record.analysis
    yield f"Standard errors are from {_name_variance_estimator(record)}."
    if record.targets_trial:
        yield "The standard errors are conditional on the observational study's prediction."

    cluster = record.studies.cluster
    if cluster is not None:
        verb = "allow for" if analysis.clustered else "ignore"
        label = record.studies.wording.label_in_sentence(cluster)
        yield f"The standard errors {verb} clustering by {label}."

    # Rubin's rules always use the t distribution.
    distribution = "t" if analysis.df < math.inf or record.n_fits > 1 else "normal"
    yield (
        f"We report {format_confidence_level(alpha)} confidence intervals (CI) and two-sided P "
        f"values, from the {distribution} distribution."
    )


def _name_variance_estimator(record: FitRecord) -> str:
    """Name the method of the standard errors, and the models whose fitting it allows for."""
    method = record.analysis.method
    if method.cov_type == "plugin":
        return "the estimator's influence function"

    # With target_on="trial", the models of the observational study are held fixed.
    if record.targets_trial:
        models = "the trial's models"
        verb = "were"
    else:
        models = "every model"
        verb = "was"
    if method.cov_type == "bootstrap":
        return f"{method.n_boot:,} bootstrap resamples, in which {models} {verb} fitted again"

    name = f"the sandwich estimator, which allows for the fitting of {models}"
    if method.small_sample:
        name += ", with a small-sample correction"
    return name
