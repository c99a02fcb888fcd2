"""Write a report's section on the surrogates, with the numbers of `surrogate_effects()`.

It answers a referee's first two questions: whether the treatment changed the surrogates in the
trial, and whether the surrogates predict the outcome in the observational study. A landmark is the
time at which the surrogates are measured, if events can occur before then.
"""

import math
from collections.abc import Iterator

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.design.prose import arm_heading
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.document import DocumentItem
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    MISSING,
    format_confidence_level,
    format_effect_cells,
    format_p_for_journal,
    format_p_value,
    format_to_spread,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.explained_deviance import explained_deviance
from surrofuse.effects.trial.arm_comparison import has_variance
from surrofuse.effects.trial.surrogates import (
    SurrogateComparison,
    SurrogateComparisons,
    compare_surrogates,
)
from surrofuse.errors import format_count
from surrofuse.inference.equation import ARM_MEANS
from surrofuse.inference.wald import interval_table
from surrofuse.models.families import Linear
from surrofuse.results.report.methods_estimator import list_variables
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.summary.trial_check import allocation_sentences
from surrofuse.sources import TRIAL


def surrogates_section(fits: FitSet, record: FitRecord, alpha: float) -> Iterator[DocumentItem]:
    """Yield the effects on the surrogates, and then how well they predict the outcome."""
    comparisons = compare_surrogates(fits)
    yield " ".join(_describe_comparison(comparisons, record))

    arm_names = [arm_heading(record.estimand.arm_name(arm)) for arm in ARMS]
    interval = f"{format_confidence_level(alpha)} CI"
    header = ["Surrogate", "n", *arm_names, "Difference", interval, "P"]
    rows = [_format_row(comparison, record, alpha) for comparison in comparisons.rows]
    notes = list(_explain_table(comparisons, record))
    yield Page("The surrogates in the trial, by arm", [Table(header, rows, "wrrrrrr")], notes)

    if any(name in record.problem.surrogates for name in record.models["outcome"].columns):
        yield " ".join(_describe_prediction(fits, record))


def _describe_comparison(comparisons: SurrogateComparisons, record: FitRecord) -> Iterator[str]:
    """Say which of the trial's rows were compared."""
    rows = format_count(comparisons.n_eligible, f"trial {record.row_noun}")
    endpoint = record.estimand.endpoint
    if endpoint is None or endpoint.landmark is None:
        yield f"We compared the surrogates between the arms in {rows}."
    else:
        landmark = record.estimand.wording.format_time(endpoint.landmark)
        yield (
            f"We compared the surrogates between the arms in the {rows} who reached the landmark "
            f"at {landmark}. Treatment can affect who reaches the landmark, so this is not a "
            "randomized comparison."
        )
    n_analysed = len(record.problem.sample.rows_with_surrogates(TRIAL))
    n_restored = comparisons.n_eligible - n_analysed - record.flow[TRIAL].without_surrogates
    if n_restored > 0:
        yield f"This includes {n_restored:,} excluded from the main analysis for missing values."


def _format_row(comparison: SurrogateComparison, record: FitRecord, alpha: float) -> list[str]:
    """Format one surrogate, or one of its levels, to the precision of its own standard error."""
    label = record.estimand.wording.column_label(comparison.surrogate)
    if comparison.level is not None:
        label += f": {comparison.level}"
    opening = [label, f"{comparison.n_rows:,}"]
    if comparison.estimates is None:
        return [*opening, MISSING, MISSING, MISSING, MISSING, MISSING]

    table = interval_table(comparison.estimates, alpha, "two-sided")
    effect = table.loc["ate"]
    is_variable = has_variance(comparison.estimates)
    spread = effect["se"] if is_variable else np.nan
    treated, control = (table.loc[name, "estimate"] for name in ARM_MEANS)
    means = [format_to_spread(treated, spread), format_to_spread(control, spread)]
    if not is_variable:
        # Weighted means of the same constant differ by rounding error, which is not shown.
        difference = 0.0 if math.isclose(treated, control) else effect["estimate"]
        return [*opening, *means, format_to_spread(difference, spread), MISSING, MISSING]
    cells = format_effect_cells(effect, spread, INTERVAL_FORMAT)
    return [*opening, *means, cells.estimate, cells.interval, format_p_value(effect["pvalue"])]


def _explain_table(comparisons: SurrogateComparisons, record: FitRecord) -> Iterator[str]:
    """Yield the notes under the table."""
    yield (
        "Values are means, which for a category or a yes/no variable are proportions. The "
        f"difference is {record.estimand.contrast}."
    )
    yield from allocation_sentences(comparisons, record.row_noun, format_p_for_journal)
    if comparisons.imputed:
        yield (
            f"The results for {list_variables(record, comparisons.imputed)} are pooled over the "
            "imputations."
        )
    n_compared = comparisons.n_eligible - comparisons.n_excluded
    if any(row.n_rows < n_compared for row in comparisons.rows):
        yield "Each row excludes those for whom that surrogate was missing."
    if any(row.estimates is None or not has_variance(row.estimates) for row in comparisons.rows):
        yield "A dash marks a surrogate with too few values, or no variation within the arms."


def _describe_prediction(fits: FitSet, record: FitRecord) -> Iterator[str]:
    """Say how much of the outcome is explained with and without the surrogates."""
    shares = explained_deviance(fits)
    if np.isfinite(shares.with_surrogates):
        quantity = "variance" if isinstance(record.problem.family, Linear) else "deviance"
        method = "adjusted for the number of coefficients"
        if record.models["outcome"].learner:
            method = "from out-of-fold predictions"
        sentence = (
            f"In the observational study, the share of the outcome's {quantity} that the outcome "
            f"model explained ({method}) was {shares.with_surrogates:.1%} with the surrogates"
        )
        if np.isfinite(shares.without_surrogates):
            sentence += f" and {shares.without_surrogates:.1%} without them"
        yield f"{sentence}."
        if np.nanmin(shares) < 0:
            yield "A negative share means that the model predicted no better than the overall mean."
    else:
        yield "We could not estimate how well the surrogates predict the outcome."
    yield (
        "Good prediction does not establish that the outcome depends on the surrogates in the same "
        "way in both studies."
    )
