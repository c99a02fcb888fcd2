"""Check Assumption 3 against the outcomes that the trial has."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.fitting.sample import Sample
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import CONTRASTS, Equation, Term
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import joint_test
from surrofuse.nuisances.quantities import Arm

FEWEST_OUTCOMES = 3
GAPS = ("treated", "control", "difference")


def gaps(analysis: Analysis) -> Estimates:
    """The trial's known outcomes less the observational model's predictions, by arm.

    The mean gap is one more estimating equation, so the sandwich adds the model's error to it.
    """
    problem = analysis.problem
    y = problem.sample.trial_outcome
    if isinstance(y, str):
        raise FusionError(f"Assumption 3 cannot be tested. {y}")
    known = {arm: _known_rows(problem.sample, y, arm) for arm in ARMS}
    learned = bool(problem.options.learners)

    def gap(arm: Arm) -> list[Term]:
        rows = arm.at(known[arm.arm])
        terms = [Term(rows, 1.0, y[rows.index] - rows.outcome)]
        if learned:  # reweighted residuals stand in for a learner's estimating equation
            terms.append(Term(arm.obs, arm.obs.selection_odds, -arm.obs.residual))
        return terms

    method = replace(
        analysis.method, cov_type="plugin" if learned else "sandwich", small_sample=True
    )
    means = Analysis(Equation("Gap", gap, efficient=learned), analysis.splits, method)
    estimate = means.normalized().analytic()
    added = np.diag([_shortfall(analysis, y, known[arm], arm) for arm in ARMS]) ** 0.5
    return _labelled(estimate.means, np.hstack([*estimate.factors, added]), problem.sample, known)


def _labelled(means: Array, source: Array, sample: Sample, known: Mapping[int, Index]) -> Estimates:
    df = [sample.units(known[arm]) - 1 for arm in ARMS]
    df.append(sample.units(np.concatenate(list(known.values()))) - 2)
    contrasts = CONTRASTS[[1, 2, 0]]
    return Estimates.of(GAPS, contrasts @ means, contrasts @ source, df)


def both_arms(found: Estimates) -> tuple[float, float]:
    """The F ratio and the p-value of the test that neither arm has a gap."""
    df = min(part.df[-1] for part in found.imputations or [found])
    return joint_test(found.take(GAPS[:2]), df)


def _known_rows(sample: Sample, y: Array, arm: int) -> Index:
    rows = sample.rows("rct", arm)
    rows = rows[np.isfinite(y[rows])]
    if sample.units(rows) < FEWEST_OUTCOMES:
        raise FusionError(
            f"The outcome is known in {count(len(rows), ARM_NAMES[arm] + ' trial row')}. The test "
            f"needs {FEWEST_OUTCOMES} rows or clusters in each arm, and many more for any power."
        )
    return rows


def _shortfall(analysis: Analysis, y: Array, rows: Index, arm: int) -> float:
    """A few binary outcomes may happen not to vary, but under the null their variance is known."""
    if not (analysis.problem.family.binary and np.isin(y[rows], (0, 1)).all()):
        return 0.0
    mean = Arm(analysis.splits[0], arm).at(rows).outcome
    return max((mean * (1 - mean)).mean() - (y[rows] - mean).var(ddof=1), 0) / len(rows)
