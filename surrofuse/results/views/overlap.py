"""Present the overlap between the two studies as a verdict and tables.

The rows that supply the outcomes are weighted to resemble the trial. These are the observational
rows or, with `target_on="trial"`, the trial rows that have an observed outcome. The weights come
from the selection model. Overlap is good if the weighted rows match the trial on every variable,
and the weights leave a large effective sample size (ESS), which is (Σw)²/Σw².

`surrofuse.diagnostics.overlap` computes the frames. This file grades them and words the verdict.
"""

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import BALANCE_LIMIT, POOR_BALANCE_LIMIT, build_overlap_tables
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import ARM_NAMES, ROW_NAMES, SOURCE_NAMES
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.estimand import Estimand
from surrofuse.sources import OBS, TRIAL_WITH_OUTCOME

MAX_PRINTED_TERMS = 10

POOR_ESS_SHARE = 0.1
POOR_ESS = 100
FAIR_ESS_SHARE = 0.5
FAIR_ESS = 1000
"""The grade drops to poor or fair if an arm's ESS is below both of that grade's limits: a share of
the arm's rows, and a number of rows. The second limit protects a large and broad observational
study, which can give many rows little weight and still have enough left."""


class Overlap(Report):
    """The overlap between the studies, by arm.

    It prints a verdict and the worst balanced terms. Its frames have every term.

    Attributes
    ----------
    verdict : str
        A short paragraph that grades the overlap as good, fair or poor, and gives the evidence.
    scores : DataFrame
        The smallest, median and largest propensity score and selection score in each source.
    weights : DataFrame
        The effective sample size (Σw)²/Σw² of the weights, the largest weight's share of their
        sum, and the number of rows whose weight was capped.
    outside : DataFrame
        The number of rows that lie outside the other source's range, for each variable and for
        any variable.
    balance : DataFrame
        Standardized differences between the sources, before and after weighting.
    """

    def __init__(self, fits: FitSet, warned: bool) -> None:
        # `warned` says whether the fit raised an OverlapWarning.
        problem = fits.problem
        self.scores, self.weights, self.outside, self.balance = build_overlap_tables(fits)
        self._grade = _choose_grade(self.balance, self.weights, warned, problem)
        self.verdict = _write_verdict(self._grade, self.balance, self.weights, warned, problem)

        terms = _rank_terms(self.balance, self.outside)
        frames = [terms[:MAX_PRINTED_TERMS], self.weights, self.scores]
        if not _is_compared_by_arm(problem):
            frames = [frame.rename({"observational": "all of obs."}) for frame in frames]
        tables = [Table.from_frame(frame) for frame in frames]

        groups = "the trial and those with an outcome" if problem.targets_trial else "the studies"
        notes = _write_notes(fits, n_terms=len(terms))
        super().__init__(f"Overlap between {groups}", tables, notes, self.verdict)


def overlap_grade(overlap: Overlap) -> str:
    """Return the grade in the verdict: 'good', 'fair' or 'poor'."""
    return overlap._grade


def labelled_balance(balance: pd.DataFrame, estimand: Estimand) -> pd.DataFrame:
    """Relabel the standardized differences with the user's names for the arms and variables."""
    arm_names = {ARM_NAMES[arm]: estimand.arm_name(arm) for arm in ARMS}
    labels = [
        (arm_names.get(arm, arm), estimand.wording.term_label(term)) for arm, term in balance.index
    ]
    return balance.set_axis(pd.MultiIndex.from_tuples(labels, names=balance.index.names))


def _is_compared_by_arm(problem: Problem) -> bool:
    """Say whether the weighted rows are split by arm. If not, all of them serve each trial arm."""
    return None not in problem.source_arms(problem.outcome_source)


def _weighted_source_name(problem: Problem) -> str:
    """Return the label that the frames give to the rows that are weighted to resemble the trial."""
    return SOURCE_NAMES.get(problem.outcome_source, TRIAL_WITH_OUTCOME)


def _choose_grade(
    balance: pd.DataFrame, weights: pd.DataFrame, warned: bool, problem: Problem
) -> str:
    """Grade the overlap by the imbalance after weighting and by each arm's ESS.

    The frames are those of `Overlap`. A fit that raised an OverlapWarning is at best fair.
    """
    arms = weights.xs(_weighted_source_name(problem), level="source")
    ess_share = arms["ess"] / arms["rows"]
    largest_difference = balance["after"].abs().max()

    poor_difference = POOR_BALANCE_LIMIT
    if problem.targets_trial:
        # If few trial rows have an outcome, they differ from the other trial rows by chance. The
        # standard error allows for such differences, so they do not make the overlap poor. A
        # standardized mean of n rows has a standard error of about 1/√n, and three are allowed.
        poor_difference = max(POOR_BALANCE_LIMIT, 3 / np.sqrt(arms["rows"].min()))

    has_poor_ess = ((ess_share < POOR_ESS_SHARE) & (arms["ess"] < POOR_ESS)).any()
    if largest_difference > poor_difference or has_poor_ess:
        return "poor"
    has_fair_ess = ((ess_share < FAIR_ESS_SHARE) & (arms["ess"] < FAIR_ESS)).any()
    if largest_difference > BALANCE_LIMIT or has_fair_ess or warned:
        return "fair"
    return "good"


def _write_verdict(
    grade: str, balance: pd.DataFrame, weights: pd.DataFrame, warned: bool, problem: Problem
) -> str:
    """State the grade, the largest imbalance, and the ESS of the arm with the lowest ESS/rows."""
    differences = balance["after"].abs()
    worst_arm, worst_term = differences.idxmax()
    source = _weighted_source_name(problem)
    arms = weights.xs(source, level="source")
    thinnest_arm = (arms["ess"] / arms["rows"]).idxmin()

    term = repr(worst_term)
    rows = f"{arms.loc[thinnest_arm, 'rows']:,} {source} rows"
    if _is_compared_by_arm(problem):
        term += f" ({worst_arm})"
        rows = f"{thinnest_arm} arm's {rows}"

    consequence = ", so the estimate relies on the outcome model" if grade == "poor" else ""
    verdict = (
        f"Overlap is {grade}{consequence}. After weighting, {(differences > BALANCE_LIMIT).sum()} "
        f"of {len(differences)} standardized differences exceed {BALANCE_LIMIT}; the largest is "
        f"{differences.max():.2f}, for {term}. The {rows} have an effective sample size of "
        f"{arms.loc[thinnest_arm, 'ess']:,.0f}."
    )
    if warned:
        verdict += " The fit also raised an OverlapWarning."
    return verdict


def _rank_terms(balance: pd.DataFrame, outside: pd.DataFrame) -> pd.DataFrame:
    """Sort the terms from the worst balanced after weighting, and add their rows out of range."""
    counts = outside["rows_outside"].to_dict()
    rows_outside = []
    for arm, term in balance.index:
        # A level, such as "stage = II", shows the count of its whole variable.
        variable = term if (arm, term) in counts else term.split(" = ")[0]
        rows_outside.append(counts.get((arm, variable), 0))

    # Terms that differ only by rounding error keep their order.
    sizes = balance["after"].abs().round(6).to_numpy()
    order = np.argsort(-sizes, kind="stable")
    return balance.assign(rows_outside=rows_outside).iloc[order]


def _write_notes(fits: FitSet, n_terms: int) -> list[str]:
    """Explain the printed tables. `n_terms` is the number of rows in the whole balance frame."""
    problem = fits.problem
    notes = []
    if n_terms > MAX_PRINTED_TERMS:
        notes.append(
            f"These are the {MAX_PRINTED_TERMS} least balanced of {n_terms} terms. The data frames "
            "in the attributes balance and outside have every term."
        )
    notes.append("ess is the effective sample size of the weights.")
    notes.append(
        "before and after are standardized differences, trial minus "
        f"{ROW_NAMES[problem.outcome_source].format('rows')}, without and with the selection "
        "weights. An absolute value under 0.1 is usually considered balanced."
    )
    if "selection" not in problem.matrices:
        notes.append(
            "This estimator has no selection model. A selection model with the outcome formula's "
            "terms was fitted for this check alone."
        )
    if problem.options.population == OBS:
        notes.append(
            "The rows marked 'population' check the opposite direction. They compare the "
            "observational study's covariates with the trial's, which are weighted by (1 - pi)/pi."
        )
    if len(fits.first.splits) > 1:
        notes.append("The scores and weights are those of the first cross-fitting split.")
    if not _is_compared_by_arm(problem):
        notes.append("The arms are the trial's. All the observational rows are used for each arm.")
    return notes
