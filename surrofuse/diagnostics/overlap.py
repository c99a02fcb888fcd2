"""Describe how well the observational rows cover the trial's, as positivity requires.

This file computes the tables and scores behind `overlap()` and its plots. It uses three scores:

- The propensity score is the probability of treatment in the trial.
- The selection score g is the probability that a row is in the trial, given its covariates and
  surrogates. Weighting the observational rows by the odds g / (1 − g) makes them like the trial's.
- The participation score π is that probability given the covariates alone. With
  `population="obs"`, the weights (1 − π) / π make the trial like the observational study.

With `target_on="trial"`, the trial rows that have an outcome replace the observational rows.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.design.spelling import as_text
from surrofuse.errors import ARM_NAMES, SOURCE_NAMES
from surrofuse.fitting.fit_nuisances import fit_nuisances
from surrofuse.fitting.fitted_nuisances import FittedNuisances
from surrofuse.formulas.matrix import has_new_level
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.pooled_statistics import average_tables
from surrofuse.nuisances.quantities import Arm, Quantities
from surrofuse.nuisances.standard import SELECTION
from surrofuse.nuisances.trial_targeted import followed_weight
from surrofuse.problem.problem import Problem
from surrofuse.sources import OBS, TRIAL

BALANCE_LIMIT = 0.1
"""The usual limit on a standardised difference that counts as balanced."""

POOR_BALANCE_LIMIT = 0.25
"""Rubin's limit on a standardised difference that a regression can be trusted to adjust for."""

Variables = Mapping[str, Array | pd.Categorical]


class ArmWeights(NamedTuple):
    """The weights of the rows in one arm of one source, which is a study or a part of one."""

    arm: int
    source: str
    weights: Array


class _Coverage(NamedTuple):
    """Two groups of rows to compare. The covering rows are weighted to resemble the target rows."""

    label: str
    arm: int | None
    target_rows: Index
    covering_rows: Index
    variables: Variables
    trial_covers_obs: bool = False
    """Whether the usual roles are reversed, so that the observational rows are the target."""


def build_overlap_tables(analyses: Iterable[Analysis]) -> list[pd.DataFrame]:
    """Return four tables, averaged over any imputations: scores, weights, ranges and balance."""
    tables_by_imputation = []
    for analysis in analyses:
        fits = fits_with_selection_model(analysis)
        tables = [
            _score_table(fits),
            _weight_table(analysis, fits),
            _out_of_range_table(fits.problem),
            _balance_table(fits),
        ]
        tables_by_imputation.append(tables)
    return [average_tables(versions) for versions in zip(*tables_by_imputation, strict=True)]


def fits_with_selection_model(analysis: Analysis) -> FittedNuisances:
    """Return the fitted models. If there is no selection model, fit one on the outcome's terms."""
    problem = analysis.problem
    if SELECTION.name in problem.nuisances:
        return analysis.splits[0]
    nuisances = {**problem.nuisances, SELECTION.name: SELECTION}
    matrices = {**problem.matrices, SELECTION.name: problem.matrices["outcome"]}
    problem = replace(problem, nuisances=nuisances, matrices=matrices)
    return fit_nuisances(problem, check=False, existing_fits=analysis.splits[0].submodel_fits)


def count_zero_weight_rows(analysis: Analysis) -> int:
    """Count the observational rows whose weight is zero because the trial has no similar row."""
    problem = analysis.problem
    n_rows = 0
    for arm in problem.source_arms(OBS):
        rows = Quantities(analysis.splits[0], arm, problem.sample.rows(OBS, arm))
        n_rows += int(rows.outside_trial.sum())
    return n_rows


def count_capped_rows(fits: FittedNuisances, arm: int) -> int:
    """Count the selection weights in an arm that `weight_cap` lowers."""
    cap = fits.problem.options.weight_cap
    if cap is None:
        return 0
    return int((Arm(fits, arm).obs.uncapped_odds > cap).sum())


def overlap_scores(fits: FittedNuisances) -> Iterator[tuple[str, str, str, Array]]:
    """Yield the name of a score, the names of an arm and a source, and the scores of those rows."""
    problem = fits.problem
    sample = problem.sample
    for arm in ARMS:
        probability_of_treatment = Arm(fits, 1).at(sample.rows(TRIAL, arm)).propensity
        yield "propensity", ARM_NAMES[arm], "trial", probability_of_treatment

    source = problem.outcome_source
    for arm_or_both in _compared_arms(problem):
        trial_rows = sample.rows_with_surrogates(TRIAL, arm_or_both)
        outcome_rows = problem.rows(source, arm_or_both)
        yield _predict_score(fits, "selection", arm_or_both, TRIAL, trial_rows)
        yield _predict_score(fits, "selection", arm_or_both, source, outcome_rows)
    if problem.options.population == OBS:
        # This model is also fitted on the rows that have no outcome.
        yield _predict_score(fits, "participation", None, TRIAL, sample.rows(TRIAL))
        yield _predict_score(fits, "participation", None, source, sample.rows(source))


def _predict_score(
    fits: FittedNuisances, model_name: str, arm: int | None, source: str, rows: Index
) -> tuple[str, str, str, Array]:
    """Return one entry of `overlap_scores`, for the selection or the participation model."""
    quantities = Quantities(fits, arm, rows)
    if fits.problem.targets_trial:
        # Here a row's weight is the inverse of its probability of having an observed outcome.
        scores = np.minimum(1 / quantities.selection_odds, 1)
    else:
        # An observational row that is unlike any trial row, as with a new level, has the score 0.
        scores = np.where(quantities.outside_trial, 0, quantities.mean(model_name))
    return model_name, ARM_NAMES[arm], SOURCE_NAMES.get(source, source), scores


def estimator_arm_weights(analysis: Analysis, fits: FittedNuisances) -> Iterator[ArmWeights]:
    """Yield the weights of each weighted sum in the estimator, including any sampling weights."""
    problem = fits.problem
    for arm in ARMS:
        with np.errstate(all="ignore"):
            terms = analysis.equation.with_influence_terms.terms(Arm(fits, arm))
        for term in terms:
            if np.ndim(term.weight) == 0:
                # The term is an unweighted mean.
                continue
            # An equation's first term is always the sum over the arm's trial rows.
            source = TRIAL if term is terms[0] else problem.outcome_source
            row_weights = problem.estimator_weights(problem.sample.weights)[term.rows.index]
            yield ArmWeights(arm, source, (term.weight * row_weights)[row_weights > 0])


def selection_weights(fits: FittedNuisances) -> Iterator[ArmWeights]:
    """Yield the selection odds of each arm's observational rows, times any sampling weights."""
    for arm in ARMS:
        obs = Arm(fits, arm).obs
        yield ArmWeights(arm, OBS, obs.selection_odds * obs.sample.weights[obs.index])


def as_numeric_columns(variables: Variables) -> Iterator[tuple[str, Array]]:
    """Yield each variable with its name, and a categorical one as an indicator for each level.

    A variable with two levels gives only the indicator of the second.
    """
    for name, values in variables.items():
        if not isinstance(values, pd.Categorical):
            yield name, values
            continue
        levels = list(enumerate(values.categories))
        if len(levels) == 2:
            levels = levels[1:]
        for code, level in levels:
            yield f"{name} = {as_text(level)}", (values.codes == code).astype(float)


def _compared_arms(problem: Problem) -> tuple[int | None, ...]:
    """Return the trial arms to compare with the other rows, or (None,) for the whole trial."""
    selection_is_pooled = None in problem.model_arms(problem.nuisances[SELECTION.name])
    if selection_is_pooled and not problem.options.direct_effect:
        return (None,)
    return ARMS


def _list_coverages(problem: Problem) -> Iterator[_Coverage]:
    """Yield a comparison for each arm, and with `population="obs"` one in the other direction."""
    sample = problem.sample
    # A variable that only the trial needs has fewer values than the sample has rows.
    in_both = {name: values for name, values in sample.variables.items() if len(values) == sample.n}
    for arm in _compared_arms(problem):
        covering_rows = problem.rows(problem.outcome_source, arm)
        yield _Coverage(
            ARM_NAMES[arm], arm, sample.rows_with_surrogates(TRIAL, arm), covering_rows, in_both
        )
    if problem.options.population == OBS:
        covariates = {name: in_both[name] for name in in_both if name not in problem.surrogates}
        yield _Coverage(
            label="population",
            arm=None,
            target_rows=sample.rows(OBS),
            covering_rows=sample.rows(TRIAL),
            variables=covariates,
            trial_covers_obs=True,
        )


def _score_table(fits: FittedNuisances) -> pd.DataFrame:
    """Tabulate the minimum, median and maximum of each score."""
    records = [
        (*labels, *np.quantile(scores, [0, 0.5, 1])) for *labels, scores in overlap_scores(fits)
    ]
    keys = ["score", "arm", "source"]
    return pd.DataFrame(records, columns=[*keys, "min", "median", "max"]).set_index(keys)


def _weight_table(analysis: Analysis, fits: FittedNuisances) -> pd.DataFrame:
    """Tabulate the effective sample size and the largest share of each group's weights."""
    groups = list(estimator_arm_weights(analysis, fits))
    if not analysis.equation.efficient:
        # Such an estimator does not weight the observational rows, so show what that would take.
        groups += selection_weights(fits)
    treated_first = sorted(groups, key=lambda group: -group.arm)
    records = []
    for arm, source, weights in treated_first:
        shares = weights / weights.sum()
        effective_size = 1 / (shares**2).sum()
        n_capped = count_capped_rows(fits, arm) if source == OBS else 0
        labels = (ARM_NAMES[arm], SOURCE_NAMES.get(source, source))
        records.append((*labels, len(shares), effective_size, shares.max(), n_capped))
    columns = ["arm", "source", "rows", "ess", "largest_share", "capped"]
    return pd.DataFrame(records, columns=columns).set_index(["arm", "source"])


def _out_of_range_table(problem: Problem) -> pd.DataFrame:
    """Count the target rows outside the covering rows' range, in each variable and in any."""
    records = []
    for coverage in _list_coverages(problem):
        flags = {
            name: _is_out_of_range(values, coverage) for name, values in coverage.variables.items()
        }
        no_rows = np.zeros(len(coverage.target_rows), dtype=bool)
        flags["(any)"] = np.logical_or.reduce([no_rows, *flags.values()])
        for name, is_outside in flags.items():
            records.append((coverage.label, name, is_outside.sum(), is_outside.mean()))
    columns = ["arm", "variable", "rows_outside", "share_outside"]
    return pd.DataFrame(records, columns=columns).set_index(["arm", "variable"])


def _is_out_of_range(values: Array | pd.Categorical, coverage: _Coverage) -> Array:
    """Flag the target rows with a level that no covering row has, or a value beyond their range."""
    if isinstance(values, pd.Categorical):
        return has_new_level(values, coverage.covering_rows, coverage.target_rows)
    covering = values[coverage.covering_rows]
    target = values[coverage.target_rows]
    return (target < covering.min()) | (target > covering.max())


def _balance_table(fits: FittedNuisances) -> pd.DataFrame:
    """Tabulate the standardised differences (trial minus other rows) before and after weighting."""
    records = []
    for coverage in _list_coverages(fits.problem):
        target_before = fits.problem.sample.weights[coverage.target_rows]
        covering_before = fits.problem.sample.weights[coverage.covering_rows]
        target_factor, covering_factor = _model_weights(fits, coverage)
        target_after = target_before * target_factor
        covering_after = covering_before * covering_factor
        sign = -1 if coverage.trial_covers_obs else 1

        for name, values in as_numeric_columns(coverage.variables):
            target = values[coverage.target_rows]
            covering = values[coverage.covering_rows]
            pooled_sd = np.sqrt((target.var(ddof=1) + covering.var(ddof=1)) / 2)
            before = np.average(target, weights=target_before)
            before -= np.average(covering, weights=covering_before)
            after = np.average(target, weights=target_after)
            after -= np.average(covering, weights=covering_after)
            differences = np.zeros(2)
            if pooled_sd != 0:
                differences = sign * np.array([before, after]) / pooled_sd
            records.append((coverage.label, name, *differences))
    columns = ["arm", "variable", "before", "after"]
    return pd.DataFrame(records, columns=columns).set_index(["arm", "variable"])


def _model_weights(fits: FittedNuisances, coverage: _Coverage) -> tuple[Array | int, Array]:
    """Return the weights that the fitted models give to the target rows and the covering rows.

    Each has a value for every row of its group, or is one number. They exclude sampling weights.
    """
    # The weights of a comparison of both arms together are the same under either arm.
    arm = 1 if coverage.arm is None else coverage.arm
    covering = Arm(fits, arm).at(coverage.covering_rows)
    if fits.problem.targets_trial:
        covering_weights = followed_weight(covering)
    elif coverage.trial_covers_obs:
        # These are the participation weights (1 − π) / π.
        covering_weights = covering.transport
    else:
        covering_weights = covering.selection_odds
    if coverage.trial_covers_obs:
        return 1, covering_weights

    # In the selection model's equation, a trial row has the weight response × weights.
    inputs = fits.problem.nuisances[SELECTION.name].inputs
    target = Arm(fits, arm).at(coverage.target_rows)
    target_weights = inputs["response"](target)
    if "weights" in inputs:
        target_weights = target_weights * inputs["weights"](target)
    return target_weights, covering_weights
