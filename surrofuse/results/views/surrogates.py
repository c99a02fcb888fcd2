"""Present the evidence on the surrogates: the effect on them, and how well they predict."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from surrofuse.arguments import check_between
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.numbers import (
    MISSING,
    format_confidence_level,
    format_effect_cells,
    format_p_for_note,
    format_p_value,
    format_time,
    format_to_spread,
)
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.effects.explained_deviance import explained_deviance
from surrofuse.effects.trial.arm_comparison import has_variance
from surrofuse.effects.trial.surrogates import (
    SurrogateComparison,
    SurrogateComparisons,
    compare_surrogates,
)
from surrofuse.errors import format_count, format_values
from surrofuse.inference.wald import interval_table
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.trial_check import allocation_sentences
from surrofuse.sources import TRIAL

COLUMNS = ["mean_treated", "mean_control", "estimate", "se", "ci_lower", "ci_upper", "pvalue"]
MODELS = ["without_surrogates", "with_surrogates"]


class SurrogateEffects(Report):
    """The evidence on the surrogates. It prints as two tables, with notes.

    Attributes
    ----------
    table : DataFrame
        A row for each numeric surrogate, and a row "name = level" for each level of a categorical
        surrogate. `mean_treated` and `mean_control` are the arms' means in the trial, which for a
        level are proportions. Their difference is the `estimate`, with its `se`, `ci_lower`,
        `ci_upper` and two-sided `pvalue`. `n_rct` is the number of trial rows that are compared.
    explained : Series
        The share of the outcome's deviance that the outcome model explains in the observational
        study, `without_surrogates` and `with_surrogates`. For a linear model this is the adjusted
        R-squared. It is negative if the model predicts worse than the overall mean.
    """

    def __init__(self, fits: FitSet, alpha: float) -> None:
        check_between("alpha", alpha, 0, 1)
        comparisons = compare_surrogates(fits)
        self.table = _tabulate(comparisons.rows, alpha)
        self.explained = pd.Series(list(explained_deviance(fits)), MODELS, name="explained")
        tables = [_format_effects(self.table, fits, alpha), _format_shares(self.explained)]
        notes = [
            *_comparison_notes(comparisons, fits),
            *_incomplete_row_notes(self.table, comparisons),
            *_omitted_column_notes(fits),
            *_prediction_notes(self.explained, fits),
        ]
        super().__init__("Evidence on the surrogates", tables, notes)


def _tabulate(comparisons: Sequence[SurrogateComparison], alpha: float) -> pd.DataFrame:
    """Build the public table. A value that cannot be estimated is NaN."""
    records = []
    for comparison in comparisons:
        record = {}
        if comparison.estimates is not None:
            table = interval_table(comparison.estimates, alpha, "two-sided")
            # This has the arm means and their difference. Only the difference gets an interval.
            record = table["estimate"].rename({"ate": "estimate"}).to_dict()
            if has_variance(comparison.estimates):
                record |= table.loc["ate"].to_dict()
        records.append(record)
    index = pd.Index([comparison.label for comparison in comparisons], name="surrogate")
    table = pd.DataFrame(records, index=index, columns=COLUMNS, dtype=float)
    return table.assign(n_rct=[comparison.n_rows for comparison in comparisons])


def _format_effects(table: pd.DataFrame, fits: FitSet, alpha: float) -> Table:
    """Format each row to the precision of its own standard error, since the units may differ."""
    arm_names = [fits.studies.arm_name(1), fits.studies.arm_name(0)]
    interval = f"{format_confidence_level(alpha)} interval"
    header = ["In the trial", *arm_names, "difference", "se", interval, "pvalue"]
    rows = []
    for label, row in table.iterrows():
        means = [format_to_spread(row[column], row["se"]) for column in COLUMNS[:2]]
        rows.append([str(label), *means, *format_effect_cells(row), format_p_value(row["pvalue"])])
    return Table(header, rows, align="lrrrrrr")


def _format_shares(explained: pd.Series) -> Table:
    """Format the two shares of the deviance."""
    rows = []
    for name, share in explained.items():
        text = MISSING if np.isnan(share) else f"{share:.3f}"
        rows.append([f"Outcome model {str(name).replace('_', ' ')}", text])
    return Table(["In the observational study", "share explained"], rows, align="lr")


def _comparison_notes(comparisons: SurrogateComparisons, fits: FitSet) -> Iterator[str]:
    """Say which trial rows are compared, and how."""
    problem = fits.problem
    participants = format_count(comparisons.n_eligible, "trial row")
    endpoint = problem.options.endpoint
    if endpoint is None or endpoint.landmark is None:
        sentences = [f"The first table compares the arms in {participants}."]
    else:
        sentences = [
            f"The first table describes the {participants} that reached the landmark at time "
            f"{format_time(endpoint.landmark)}. The treatment can affect who reaches the landmark, "
            "so this is no longer a randomized comparison."
        ]
    # A row with a sampling weight of zero is excluded too, but not for a missing value.
    n_frame_rows = np.count_nonzero(fits.studies.row_weights(TRIAL))
    n_dropped = n_frame_rows - comparisons.allocation.sample.n_rct
    if n_dropped:
        sentences.append(
            f"It excludes {format_count(n_dropped, 'row')} that the fit dropped for missing values."
        )
    if any(comparison.level is not None for comparison in comparisons.rows):
        sentences.append("The mean of a level is the proportion of rows that have that level.")
    if fits.studies.weights in fits.studies.frames[TRIAL]:
        sentences.append("The means use the sampling weights.")
    if problem.sample.cluster is not None:
        sentences.append("The standard errors allow for the clusters.")
    sentences += allocation_sentences(comparisons, "row", format_p_for_note)
    if comparisons.imputed:
        sentences.append(
            f"The results for {format_values(comparisons.imputed)} are pooled over {len(fits):,} "
            "imputations by Rubin's rules."
        )
    yield " ".join(sentences)


def _incomplete_row_notes(table: pd.DataFrame, comparisons: SurrogateComparisons) -> Iterator[str]:
    """Explain the missing values in the data, and those in the table."""
    # This many trial rows would be compared if no surrogate were missing.
    n_possible = comparisons.n_eligible - comparisons.n_excluded
    n_missing = {
        comparison.surrogate: n_possible - comparison.n_rows
        for comparison in comparisons.rows
        if comparison.estimates is not None and comparison.n_rows < n_possible
    }
    if n_missing:
        counts = [f"{name!r} in {format_count(n, 'row')}" for name, n in n_missing.items()]
        yield (
            f"A surrogate's comparison excludes the rows in which it is missing: "
            f"{', '.join(counts)}. This can bias the comparison, unless the values are missing "
            "completely at random within each arm."
        )
    has_estimate = table["estimate"].notna()
    if not has_estimate.all():
        yield (
            f"There is no comparison for {format_values(table.index[~has_estimate])}. A comparison "
            "needs numbers or categories in at least 2 rows or clusters of each arm."
        )
    is_constant = has_estimate & table["se"].isna()
    if is_constant.any():
        yield (
            f"There is no standard error for {format_values(table.index[is_constant])}, because "
            "the values do not vary within either arm."
        )


def _omitted_column_notes(fits: FitSet) -> Iterator[str]:
    """Name the surrogates that were omitted when the fit was pickled or copied."""
    omitted = [name for name in fits.problem.surrogates if name not in fits.studies.frames[TRIAL]]
    if omitted:
        yield (
            f"This fit no longer holds {format_values(omitted)}, because a pickle or a copy omits "
            "the columns that no formula uses. Call surrogate_effects() on the original fit."
        )


def _prediction_notes(explained: pd.Series, fits: FitSet) -> Iterator[str]:
    """Define the shares of the deviance, and say what they cannot show."""
    problem = fits.problem
    sentences = [_define_share(problem)]
    if problem.options.direct_effect:
        sentences.append("Both models include the treatment.")
    unused = [
        name for name in problem.surrogates if not problem.matrices["outcome"].uses_column(name)
    ]
    if unused:
        sentences.append(f"The outcome formula does not use {format_values(unused)}.")
    if len(fits) > 1:
        sentences.append("Each share is the mean over the imputations.")
    if explained.isna().any():
        cause = "its model could not be fitted again"
        if "outcome" in problem.options.learners:
            cause += ", or predicted a mean of zero or less for a positive outcome"
        sentences.append(f"A share is missing because {cause}.")
    yield " ".join(sentences)
    yield (
        "Good prediction does not establish mean exchangeability (Assumption 3). The outcome may "
        "depend on the surrogates differently in the trial, and an effect on the surrogates does "
        "not prove an effect on the outcome."
    )


def _define_share(problem: Problem) -> str:
    """Say which deviance is explained, and how overfitting is allowed for."""
    endpoint = problem.options.endpoint
    opening = "The second table gives the share of the outcome's deviance that each model explains"
    if "outcome" in problem.options.learners:
        definition = f"{opening}, from out-of-fold predictions."
    elif problem.family.regression_name == "linear regression":
        definition = "The second table gives the adjusted R-squared."
    else:
        definition = f"{opening}, adjusted for the number of coefficients."
    if endpoint is None:
        return definition
    return (
        f"{definition} The outcome is evaluated at time {format_time(endpoint.horizon)}, with "
        "inverse probability of censoring weights."
    )
