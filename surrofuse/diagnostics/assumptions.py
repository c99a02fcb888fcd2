"""Tests of what the data can check: a direct effect, and Assumption 3 where the trial has Y."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import ARMS, Array, Index, inverse_root, row_dots, weighted_gram
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import CONTRASTS, Equation, Term
from surrofuse.inference.small_sample import MAX_LEVERAGE
from surrofuse.inference.units import by_unit
from surrofuse.inference.wald import p_values
from surrofuse.models.basis import Basis
from surrofuse.models.families import Family
from surrofuse.models.firth import Augmented
from surrofuse.models.glm import GLM
from surrofuse.models.regressors import Regressors
from surrofuse.nuisances.predictions import Arm, Rows
from surrofuse.nuisances.sample import Sample
from surrofuse.tables import Report, Table, number, p_value

FEWEST_OUTCOMES = 3


class AssumptionTest(Report):
    """A table of tests that prints with its reading.

    Attributes
    ----------
    table : DataFrame
        For each hypothesis, any `estimate` with its `se`, and the `statistic` (a chi-square
        or F ratio), its `df` and its `pvalue`.
    pvalue : float
        That of the joint test, in the last row.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> list(fit.test_direct_effect().table.index)
    ['constant', 'any']
    """

    def __init__(self, title: str, table: pd.DataFrame, notes: list[str]) -> None:
        self.table = table
        self.pvalue = float(table["pvalue"].iloc[-1])
        shown = Table.of(table.drop(columns="pvalue"))
        rows = [[*row, p_value(p)] for row, p in zip(shown.rows, table["pvalue"], strict=True)]
        super().__init__(title, [Table([*shown.header, "pvalue"], rows, shown.align + "r")], notes)


def direct_effect(analysis: Analysis) -> AssumptionTest:
    """Robust score tests for adding T, and T with its interactions, to a pooled outcome model.

    A score test needs only the fit without T, so it holds up where a fit with T would separate.
    """
    problem, whole = analysis.problem, analysis.problem.sample
    if min(len(whole.rows("obs", arm)) for arm in ARMS) < 2:
        raise FusionError(
            f"A direct effect can be tested only if the observational frame has both arms of "
            f"{problem.treatment!r}. Add the treatment to that frame."
        )
    rows = np.flatnonzero(~whole.in_trial & np.isfinite(whole.treatment))
    # Censored rows enter by their corrected outcome, which the Cox models' errors hardly move.
    sample = replace(whole.take(rows), outcome=Rows(analysis.splits[0], None, rows).corrected)
    values = problem.matrices["outcome"].without(problem.treatment).values[rows]
    family = problem.family.base if isinstance(problem.family, Augmented) else problem.family
    t = sample.treatment[:, None]

    x, eta, sound = _fit(family, values, sample)
    records = {
        "constant": (*_coefficient(family, x, t, sample), *_score(family, x, eta, t, sample)),
        "any": (np.nan, np.nan, *_score(family, x, eta, np.hstack([t, t * x]), sample)),
    }
    columns = ["estimate", "se", "statistic", "df", "pvalue"]
    table = pd.DataFrame(records.values(), pd.Index(records, name="direct effect"), columns)
    notes = [
        f"Score tests on {count(len(rows), 'observational row')}. 'constant' adds the treatment "
        "to the outcome formula, on the link scale; 'any' adds its interactions too.",
        "A small p-value says that the surrogate index would be biased. A large one does not show "
        "that it is safe: see how large an effect the standard error leaves open.",
        "Confounding of the treatment and the outcome, or a wrong form of the outcome formula, "
        "also shows as a direct effect.",
    ]
    if "outcome" in analysis.problem.options.learners:
        notes.append("The test fits the formula as a GLM, not with the learner.")
    if 2 * table["df"].max() > (units := sample.units(np.arange(sample.n))):
        notes.append(
            f"{count(units, 'row' if sample.cluster is None else 'cluster')} give a test with so "
            "many degrees of freedom little power, and too few give none. Read 'constant'."
        )
    if not sound:
        notes.append("The model without the treatment separates or did not converge.")
    return AssumptionTest("Test for a direct effect of the treatment", table, notes)


def _fit(family: Family, values: Array, sample: Sample) -> tuple[Array, Array, bool]:
    x = values @ Basis.of(values, values).transform
    fit = GLM.fit(family, Regressors(x), sample.outcome, sample.weights)
    return x, x @ fit.coef, fit.sound


def _partial_scores(
    family: Family, x: Array, eta: Array, z: Array, sample: Sample
) -> tuple[Array, Array, Array]:
    """What `x` leaves of the columns `z`, each row's score, and one minus its leverage."""
    fisher = sample.weights * family.fisher(eta)
    x = x @ inverse_root(weighted_gram(x, fisher))
    score = sample.weights * family.score(sample.outcome, eta)
    left = z - x @ ((x.T * fisher) @ z)
    return left, score, 1 - (fisher * row_dots(x, x)).clip(0, MAX_LEVERAGE)


def _coefficient(family: Family, x: Array, t: Array, sample: Sample) -> tuple[float, float]:
    """The treatment's coefficient and its robust standard error; NaN under separation."""
    values = np.hstack([x, t])
    basis, eta, sound = _fit(family, values, sample)
    if not sound or basis.shape[1] == x.shape[1]:
        return np.nan, np.nan
    left, score, room = _partial_scores(family, x, eta, t, sample)
    influence = left.T * score / np.sqrt(room) / (sample.weights * family.fisher(eta) @ left**2)
    coefficient = np.linalg.lstsq(values, eta, rcond=None)[0][-1]
    return coefficient, float(np.linalg.norm(by_unit(influence, sample)))


def _score(family: Family, x: Array, eta: Array, z: Array, sample: Sample) -> tuple[float, ...]:
    both = np.hstack([x, z])
    new = both[:, Basis.of(both, both).kept[x.shape[1] :]]
    left, score, room = _partial_scores(family, x, eta, new, sample)
    units, df = by_unit(left.T * score / np.sqrt(room), sample), new.shape[1]
    if not 0 < df < units.shape[1] - 1:  # the scores' covariance would be singular, or nearly
        return np.nan, df, np.nan
    statistic = ((left.T @ score @ inverse_root(units @ units.T)) ** 2).sum()
    return statistic, df, special.chdtrc(df, statistic)


def exchangeability(analysis: Analysis) -> AssumptionTest:
    """Compare the trial's known outcomes with the observational model's predictions, by arm.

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
    gaps = Analysis(Equation("Gap", gap, efficient=learned), analysis.splits, method)
    estimate = gaps.normalized().analytic()
    covariance = estimate.covariance + np.diag([_shortfall(analysis, y, known[a], a) for a in ARMS])

    sizes = [problem.sample.units(known[arm]) for arm in ARMS]
    pooled = problem.sample.units(np.concatenate(list(known.values())))
    df = {"treated": sizes[0] - 1, "control": sizes[1] - 1, "difference": pooled - 2}
    records = {}
    for name, contrast in zip(df, CONTRASTS[[1, 2, 0]], strict=True):
        value, se = contrast @ estimate.means, np.sqrt(contrast @ covariance @ contrast)
        records[name] = (value, se, (value / se) ** 2, 1, p_values(value / se, df[name]))
    ratio = ((estimate.means @ inverse_root(covariance)) ** 2).sum() / 2
    records["both arms"] = (np.nan, np.nan, ratio, 2, special.fdtrc(2, pooled - 2, ratio))
    columns = ["estimate", "se", "statistic", "df", "pvalue"]
    table = pd.DataFrame(records.values(), pd.Index(records, name="gap in"), columns)
    notes = [
        "The gap is the observed minus the predicted outcome, on the outcome's scale, in "
        f"{len(known[1]):,} treated and {len(known[0]):,} control trial rows. Its standard error "
        "includes the outcome model's error. The statistics are F ratios.",
        f"The difference, {number(records['difference'][0])}, estimates how much the effect is "
        "understated, if those rows are a random part of the trial.",
        "A wrong outcome formula also shows as a gap.",
    ]
    return AssumptionTest("Test of Assumption 3 (mean exchangeability)", table, notes)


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
