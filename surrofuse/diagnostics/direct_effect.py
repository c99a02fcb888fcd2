"""Test in the observational study whether the treatment acts other than through S."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import ARMS, Array, inverse_root, row_dots, weighted_gram
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.errors import FusionError
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.pooled_statistics import pooled_chi_square
from surrofuse.inference.small_samples.sandwich_corrections import MAX_LEVERAGE
from surrofuse.inference.units import by_unit
from surrofuse.models.families import Family
from surrofuse.models.firth import Augmented
from surrofuse.models.glm import GLM
from surrofuse.models.linalg.basis import Basis
from surrofuse.models.linalg.regressors import Regressors
from surrofuse.nuisances.quantities import Quantities
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS


class DirectEffect(NamedTuple):
    """The two tests."""

    table: pd.DataFrame
    sample: Sample
    """The rows that the tests use."""
    sound: bool
    """Whether the model without the treatment has a finite optimum."""


def direct_effect(analysis: Analysis) -> DirectEffect:
    """Robust score tests for adding T, and T with its interactions, to a pooled outcome model.

    A score test needs only the fit without T, so it holds up where a fit with T would separate.
    """
    problem, whole = analysis.problem, analysis.problem.sample
    if min(len(whole.rows(OBS, arm)) for arm in ARMS) < 2:
        raise FusionError(
            f"A direct effect can be tested only if the observational frame has both arms of "
            f"{problem.treatment!r}. Add the treatment to that frame."
        )
    rows = whole.with_outcome()
    rows = rows[np.isfinite(whole.treatment[rows])]
    # Censored rows enter by their corrected outcome, which the Cox models' errors hardly move.
    sample = replace(
        whole.take(rows), outcome=Quantities(analysis.splits[0], None, rows).pseudo_outcome
    )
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
    return DirectEffect(table, sample, sound)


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


def pooled_direct_effect(fits: FitSet) -> DirectEffect:
    """The coefficient by Rubin's rules, and the score tests by D2."""
    found = list(map(direct_effect, fits))
    if len(found) == 1:
        return found[0]
    table, rows = found[0].table.copy(), [each.table.loc["constant"] for each in found]
    pooled = Estimates.pooled(
        Estimates.of([0], [r["estimate"]], np.array([[r["se"]]]), np.inf) for r in rows
    )
    table.loc["constant", ["estimate", "se"]] = pooled.values[0], pooled.se[0]
    for name, df in table["df"].items():
        statistics = np.array([each.table.loc[name, "statistic"] for each in found])
        table.loc[name, ["statistic", "pvalue"]] = pooled_chi_square(statistics, df)
    return DirectEffect(table, found[0].sample, all(each.sound for each in found))
