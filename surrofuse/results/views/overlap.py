"""Overlap, as a verdict and tables."""

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.overlap import BALANCED, IMBALANCE, overlap_frames
from surrofuse.display.printable import Report
from surrofuse.display.tables import Table
from surrofuse.errors import ARM_NAMES, ROW_NAMES, SOURCE_NAMES
from surrofuse.problem.problem import Problem
from surrofuse.results.summary.estimand import Estimand
from surrofuse.sources import FOLLOWED, OBS

MOST_SHOWN = 10
FEW, MANY = 100, 1000
"""Effective rows. Past these, a broad registry is not faulted for the rows that it can spare."""


class Overlap(Report):
    """Overlap by arm. It prints a verdict and the worst terms, and its frames have every term.

    Attributes
    ----------
    verdict : str
    scores : DataFrame
        The smallest, median and largest propensity and selection score in each source.
    weights : DataFrame
        The weights' effective sample size (Σw)²/Σw², their largest share, and the rows capped.
    outside : DataFrame
        How many rows lie outside the other source's range, by variable and for any.
    balance : DataFrame
        Standardised differences between the sources, before and after weighting.
    """

    def __init__(self, fits: FitSet, warned: bool) -> None:
        analysis, problem = fits.first, fits.problem
        self.scores, self.weights, self.outside, self.balance = overlap_frames(fits)
        notes = [
            "ess is the effective sample size of the weights.",
            "before and after are standardised differences, trial minus "
            f"{ROW_NAMES[problem.outcome_source].format('rows')}, without and with the selection "
            "weights. Under 0.1 in size is usually taken for balance.",
        ]
        if "selection" not in analysis.problem.matrices:
            notes.append(
                "This estimator has no selection model. One with the outcome formula's terms was "
                "fitted for this check alone."
            )
        if problem.options.population == OBS:
            notes.append(
                "The rows marked 'population' look the other way, from the observational "
                "covariates to the trial's, with the weights (1 - pi)/pi."
            )
        if len(analysis.splits) > 1:
            notes.append("The scores and weights are those of the first split.")
        terms = _worst_terms(self.balance, self.outside)
        if len(terms) > MOST_SHOWN:
            notes.insert(
                0,
                f"These are the worst {MOST_SHOWN} of {len(terms)}. The frames balance and "
                "outside have all.",
            )
        self._grade = _grade(self.balance, self.weights, warned, problem)
        self.verdict = _verdict(self._grade, self.balance, self.weights, warned, problem)
        shown = [terms[:MOST_SHOWN], self.weights, self.scores]
        if None in problem.arms_of(problem.outcome_source):
            notes.append("The arms are the trial's. All the observational rows serve each of them.")
            shown = [frame.rename({"observational": "all of obs."}) for frame in shown]
        between = "the trial and those with an outcome" if problem.targets_trial else "the studies"
        tables = [Table.of(frame) for frame in shown]
        super().__init__(f"Overlap between {between}", tables, notes, self.verdict)


def _worst_terms(balance: pd.DataFrame, outside: pd.DataFrame) -> pd.DataFrame:
    """By the imbalance that is left. A level shows its variable's count of rows outside."""
    counts = outside["rows_outside"].to_dict()
    found = [
        counts.get((arm, name), counts.get((arm, name.split(" = ")[0]), 0))
        for arm, name in balance.index
    ]
    order = np.argsort(-balance["after"].abs().round(6).to_numpy(), kind="stable")
    return balance.assign(rows_outside=found).iloc[order]


def grade_of(overlap: Overlap) -> str:
    """'good', 'fair' or 'poor'."""
    return overlap._grade


def _grade(balance: pd.DataFrame, weights: pd.DataFrame, warned: bool, problem: Problem) -> str:
    other = weights.xs(SOURCE_NAMES.get(problem.outcome_source, FOLLOWED), level="source")
    left, kept = balance["after"].abs().max(), other["ess"] / other["rows"]
    # A few rows with the outcome differ from the rest by chance, and the SE allows for that.
    chance = 3 / np.sqrt(other["rows"].min()) if problem.targets_trial else 0
    if left > max(IMBALANCE, chance) or ((kept < 0.1) & (other["ess"] < FEW)).any():
        return "poor"
    fair = left > BALANCED or ((kept < 0.5) & (other["ess"] < MANY)).any() or warned
    return "fair" if fair else "good"


def _verdict(
    grade: str, balance: pd.DataFrame, weights: pd.DataFrame, warned: bool, problem: Problem
) -> str:
    other = SOURCE_NAMES.get(problem.outcome_source, FOLLOWED)
    left, obs = balance["after"].abs(), weights.xs(other, level="source")
    (arm, variable), thinnest = left.idxmax(), (obs["ess"] / obs["rows"]).idxmin()
    by_arm = None not in problem.arms_of(problem.outcome_source)
    where, whose = (f" ({arm})", f" {thinnest} arm's") if by_arm else ("", "")
    so = ", so the estimate leans on the outcome model" if grade == "poor" else ""
    return (
        f"Overlap is {grade}{so}. After weighting, {(left > BALANCED).sum()} of {len(left)} "
        f"standardised differences exceed {BALANCED}; the largest is {left.max():.2f}, for "
        f"{variable!r}{where}. The{whose} {obs.loc[thinnest, 'rows']:,} {other} rows have an "
        f"effective sample size of {obs.loc[thinnest, 'ess']:,.0f}."
        + (" The fit also raised an OverlapWarning." if warned else "")
    )


def labelled_balance(balance: pd.DataFrame, about: Estimand) -> pd.DataFrame:
    """The frame of standardised differences, with the arms' names and the columns' labels."""
    arms = {ARM_NAMES[arm]: about.arm(arm) for arm in ARMS}
    index = [(arms.get(arm, arm), about.wording.term(name)) for arm, name in balance.index]
    return balance.set_axis(pd.MultiIndex.from_tuples(index, names=balance.index.names))
