"""Examine Assumption 2: how well the observational rows cover the trial's."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.design.spelling import as_text
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.formulas.matrix import has_new_level
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.pooled_statistics import averaged
from surrofuse.nuisances.quantities import Arm, Quantities
from surrofuse.nuisances.standard import SELECTION
from surrofuse.nuisances.trial_targeted import followed_weight
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS, TRIAL

BALANCED, IMBALANCE = 0.1, 0.25
"""Standardised differences: the usual bound for balance, and Rubin's for trusting a regression."""


def overlap_frames(analyses: Iterable[Analysis]) -> list[pd.DataFrame]:
    """The scores, the weights, the rows outside and the balance, averaged over any imputations."""
    found = []
    for analysis in analyses:
        fits = with_selection(analysis)
        found.append(
            (_scores(fits), _weights(analysis, fits), _outside(fits.problem), _balance(fits))
        )
    return [averaged(frames) for frames in zip(*found, strict=True)]


def with_selection(analysis: Analysis) -> FittedNuisances:
    """The fitted nuisances, with a selection model added if the estimator has none."""
    problem = analysis.problem
    if SELECTION.name in problem.nuisances:
        return analysis.splits[0]
    declared = {**problem.nuisances, SELECTION.name: SELECTION}
    matrices = {**problem.matrices, SELECTION.name: problem.matrices["outcome"]}
    problem = replace(problem, nuisances=declared, matrices=matrices)
    return fit_nuisances(problem, check=False, done=analysis.splits[0].blocks)


def zero_weight_rows(analysis: Analysis) -> int:
    """How many observational rows get no selection weight, being unlike any trial row."""
    problem, fits = analysis.problem, analysis.splits[0]
    rows = (Quantities(fits, arm, problem.sample.rows(OBS, arm)) for arm in problem.arms_of(OBS))
    return sum(int(part.outside_trial.sum()) for part in rows)


def compared_arms(problem: Problem) -> tuple[int | None, ...]:
    """The trial's arms that are each compared with other rows; None for the trial as a whole."""
    each = problem.options.direct_effect or None not in problem.arms(
        problem.nuisances[SELECTION.name]
    )
    return ARMS if each else (None,)


def score_values(fits: FittedNuisances) -> Iterator[tuple[str, str, str, Array]]:
    """Each score's name, arm, source and values."""
    problem, sample = fits.problem, fits.problem.sample
    for arm in ARMS:
        chance = Arm(fits, 1).at(sample.rows(TRIAL, arm)).propensity
        yield "propensity", ARM_NAMES[arm], "trial", chance
    roles = [("selection", arm) for arm in compared_arms(problem)]
    for role, group in roles + [("participation", None)] * (problem.options.population == OBS):
        for source in (TRIAL, problem.outcome_source):
            index = (
                sample.measured(TRIAL, group) if source == TRIAL else problem.rows(source, group)
            )
            if role == "participation":  # This model also has the rows without an outcome.
                index = sample.rows(source)
            rows = Quantities(fits, group, index)
            if problem.targets_trial:  # a weight is one over the chance of being followed
                score = np.minimum(1 / rows.selection_odds, 1)
            else:
                score = np.where(rows.outside_trial, 0, rows.mean(role))
            yield role, ARM_NAMES[group], SOURCE_NAMES.get(source, source), score


def term_weights(analysis: Analysis, fits: FittedNuisances) -> Iterator[tuple[int, str, Array]]:
    """The weights that the estimator gives to each arm's trial rows and observational rows."""
    for arm in ARMS:
        with np.errstate(all="ignore"):
            terms = analysis.equation.in_full.terms(Arm(fits, arm))
        for term in (term for term in terms if np.ndim(term.weight)):
            source = TRIAL if term is terms[0] else fits.problem.outcome_source
            weights = fits.problem.summed(fits.problem.sample.weights)[term.rows.index]
            yield arm, source, (term.weight * weights)[weights > 0]


def selection_weights(fits: FittedNuisances) -> Iterator[tuple[int, str, Array]]:
    """Each arm's selection odds, on the rows that they weight."""
    for arm in ARMS:
        obs = Arm(fits, arm).obs
        yield arm, OBS, obs.selection_odds * obs.sample.weights[obs.index]


def capped_rows(fits: FittedNuisances, arm: int) -> int:
    """How many of an arm's selection weights the cap lowers."""
    cap = fits.problem.options.weight_cap
    return 0 if cap is None else int((Arm(fits, arm).obs.uncapped_odds > cap).sum())


def comparisons(problem: Problem) -> Iterator[tuple[str, Index, Index, dict]]:
    """Each check's label, the rows to be covered, the rows that cover them, and the variables."""
    sample, options = problem.sample, problem.options
    shared = {name: v for name, v in sample.variables.items() if len(v) == sample.n}
    for arm in compared_arms(problem):
        yield (
            ARM_NAMES[arm],
            sample.measured(TRIAL, arm),
            problem.rows(problem.outcome_source, arm),
            shared,
        )
    if options.population == OBS:
        covariates = {name: v for name, v in shared.items() if name not in problem.surrogates}
        yield "population", sample.rows(OBS), sample.rows(TRIAL), covariates


def beyond_range(values: Array | pd.Categorical, rows: Index, cover: Index, by: float = 0) -> Array:
    """Flag the rows outside the covering rows' range, by more than that share of its width."""
    if isinstance(values, pd.Categorical):
        return has_new_level(values, cover, rows)
    covered, own = values[cover], values[rows]
    low, high = covered.min(), covered.max()
    return (own < low - by * (high - low)) | (own > high + by * (high - low))


def _scores(fits: FittedNuisances) -> pd.DataFrame:
    records = [(*key, *np.quantile(v, [0, 0.5, 1])) for *key, v in score_values(fits)]
    keys = ["score", "arm", "source"]
    return pd.DataFrame(records, columns=[*keys, "min", "median", "max"]).set_index(keys)


def _weights(analysis: Analysis, fits: FittedNuisances) -> pd.DataFrame:
    weights = list(term_weights(analysis, fits))
    if not analysis.equation.efficient:
        weights += selection_weights(fits)
    records = []
    for arm, source, weight in sorted(weights, key=lambda entry: -entry[0]):
        share = weight / weight.sum()
        capped = capped_rows(fits, arm) if source == OBS else 0
        labels = ARM_NAMES[arm], SOURCE_NAMES.get(source, source)
        records.append((*labels, len(share), 1 / (share**2).sum(), share.max(), capped))
    columns = ["arm", "source", "rows", "ess", "largest_share", "capped"]
    return pd.DataFrame(records, columns=columns).set_index(columns[:2])


def _outside(problem: Problem) -> pd.DataFrame:
    records = []
    for label, rows, cover, variables in comparisons(problem):
        flags = {name: beyond_range(values, rows, cover) for name, values in variables.items()}
        flags["(any)"] = np.logical_or.reduce([np.zeros(len(rows), dtype=bool), *flags.values()])
        records += [(label, name, flag.sum(), flag.mean()) for name, flag in flags.items()]
    columns = ["arm", "variable", "rows_outside", "share_outside"]
    return pd.DataFrame(records, columns=columns).set_index(columns[:2])


def _balance(fits: FittedNuisances) -> pd.DataFrame:
    records = []
    for label, rows, cover, variables in comparisons(fits.problem):
        covering = Arm(fits, int(label != "control")).at(cover)
        weight = covering.transport if label == "population" else covering.selection_odds
        weight = followed_weight(covering) if fits.problem.targets_trial else weight
        sampled = [fits.problem.sample.weights[index] for index in (rows, cover)]
        target = 1 if label == "population" else _target_weights(covering, rows)
        sign = -1 if label == "population" else 1
        for name, values in numeric_columns(variables):
            own, other = values[rows], values[cover]
            spread = np.sqrt((own.var(ddof=1) + other.var(ddof=1)) / 2)
            before, after = (
                np.average(own, weights=sampled[0] * a) - np.average(other, weights=sampled[1] * b)
                for a, b in ((1, 1), (target, weight))
            )
            gaps = sign * np.array([before, after])
            records.append((label, name, *(gaps / spread if spread else np.zeros(2))))
    columns = ["arm", "variable", "before", "after"]
    return pd.DataFrame(records, columns=columns).set_index(columns[:2])


def _target_weights(covering: Quantities, trial: Index) -> Array:
    """The weights that the selection model gives to the trial's rows."""
    inputs = covering.fits.problem.nuisances[SELECTION.name].inputs
    rows = replace(covering, index=trial)
    return inputs["response"](rows) * (inputs["weights"](rows) if "weights" in inputs else 1)


def numeric_columns(variables: dict) -> Iterator[tuple[str, Array]]:
    """Each variable; for a categorical one, an indicator of each level, or of the second of two."""
    for name, values in variables.items():
        if not isinstance(values, pd.Categorical):
            yield name, values
            continue
        levels = list(enumerate(values.categories))
        for code, level in levels[1:] if len(levels) == 2 else levels:
            yield f"{name} = {as_text(level)}", 1.0 * (values.codes == code)
