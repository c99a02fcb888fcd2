"""Impute the missing values many times, and fit an estimator to each completed data set.

Each imputation comes from its own Markov chain. The rows are divided into strata, such as one arm
of one study, and each stratum is imputed separately. A stratum's chains are run in batches, which
may go to parallel workers. A "doubt" is a warning that has not been raised yet.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from surrofuse.arguments import check_integer
from surrofuse.arrays import Array
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.subgroups import SubgroupEffects, estimate_subgroups
from surrofuse.errors import SOURCE_NAMES, ConvergenceWarning, Doubt, FusionError, format_values
from surrofuse.formulas.factor import Factor
from surrofuse.imputation.auxiliary import ExtraPredictors, extras_for_subgroups, read_auxiliary
from surrofuse.imputation.implausible_values import implausible_value_doubts
from surrofuse.imputation.missing_cells import ImputationRecord, IncompleteAnalysis
from surrofuse.imputation.missing_outcomes import missing_outcome_doubts
from surrofuse.imputation.sampler.convergence import (
    MIN_CHAINS,
    ChainResults,
    SamplerBreakdownError,
    run_chains,
)
from surrofuse.imputation.sampler.inputs import Stratum
from surrofuse.imputation.strata import Strata
from surrofuse.imputation.stratum_builder import StudyPart
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import VarianceMethod
from surrofuse.parallel import random_stream, run_pieces
from surrofuse.pooling.completed_fits import CompletedDataFitter, CompletedFits
from surrofuse.problem.problem import Problem

MAX_IMPUTATIONS = 1000
"""With so many, the Monte Carlo error is at most 3% of the standard error, whatever is missing."""
MAX_BATCH_CELLS = 1_000_000
"""The limit on chains times rows times predictors in a batch: 8 MB, and a few times that to fit."""


class _ChainBatch(NamedTuple):
    """Some chains of one stratum, which are run together."""

    part: StudyPart
    imputations: Array
    """The positions of the imputations that these chains supply."""


class _SamplerTask(NamedTuple):
    """The part of a batch that is sent to a worker."""

    batch_number: int
    stratum: Stratum
    n_chains: int
    description: str
    """The columns and their frame, for an error message."""


class _Draws(NamedTuple):
    """The output of all the chains."""

    values: dict[tuple[str, str], Array]
    """For each study and column, the imputed values, with shape (imputations, missing cells)."""
    n_sweeps: int
    """The length of the longest chain."""
    not_converged: dict[str, list[str]]
    """For each study, the columns whose chains did not converge."""
    doubts: list[Doubt]
    """The warnings about the values themselves."""


@dataclass(frozen=True)
class MultipleImputation:
    """The settings of a `fit` with missing="impute". A result keeps them, to impute again."""

    equation: Equation
    method: VarianceMethod
    n_imputations: int
    extras: ExtraPredictors
    """The predictors that the imputation uses in addition to the formulas' terms."""

    @classmethod
    def from_arguments(
        cls,
        incomplete: IncompleteAnalysis,
        equation: Equation,
        method: VarianceMethod,
        n_imputations: Any,
        auxiliary: Any,
    ) -> MultipleImputation:
        """Check the arguments `n_imputations` and `auxiliary` of `fit`, and store the settings."""
        if n_imputations is None:
            n_imputations = _default_n_imputations(incomplete)
        elif check_integer("n_imputations", n_imputations, least=2) > MAX_IMPUTATIONS:
            raise FusionError(
                f"n_imputations={n_imputations:,} is more than could be of use. Pass at most "
                f"{MAX_IMPUTATIONS:,}, which leaves a Monte Carlo error of 3% of the standard "
                "error at the most."
            )
        return cls(
            equation,
            method,
            int(n_imputations),
            ExtraPredictors(read_auxiliary(auxiliary, incomplete)),
        )

    def impute_and_fit(self, incomplete: IncompleteAnalysis, problem: Problem) -> CompletedFits:
        """Impute the missing cells, and fit each completed data set.

        `problem` is the analysis of the same data with any values filled in.
        """
        record = self._impute(incomplete, problem)
        outcome_doubts = missing_outcome_doubts(incomplete, problem, self.extras.columns)
        record = replace(record, doubts=(*record.doubts, *outcome_doubts))
        n_cells = problem.matrices[problem.outcome_model.name].values.size
        # The imputations are run in parallel and under one progress bar, so a single fit is not.
        method = replace(self.method, n_jobs=1, progress=False)
        fitter = CompletedDataFitter(record, self.equation, method, n_cells)
        n_distinct = self.n_imputations if incomplete.cells else 1
        fits = list(self._run_in_parallel(fitter.fit, range(n_distinct), "Imputations"))
        if not incomplete.cells:  # No value is missing, so the one fit stands for all.
            fits = [fits[0]] * self.n_imputations
        return CompletedFits(fitter, fits, self.method.progress)

    def estimate_subgroups(self, fits: FitSet, text: str) -> SubgroupEffects:
        """Estimate the effects in the levels of a variable, after imputing again if necessary.

        An imputation model that ignores the variable would pull the levels' effects together.
        """
        assert isinstance(fits, CompletedFits)
        record = fits.imputed
        assert record is not None
        extras = extras_for_subgroups(text, record, fits.completed_studies(0), fits.problem)
        if extras is None:
            return estimate_subgroups(fits, text)

        # The new fits evaluate the formulas again, so check that these still give the same model.
        fits.refit(0)
        new_fits = replace(self, extras=extras).impute_and_fit(record.incomplete, fits.problem)
        subgroups = estimate_subgroups(new_fits, text)
        if isinstance(extras.grouping, Factor) and not subgroups.effects.labels:
            raise FusionError(
                f"No level of {text!r} has an estimate in every imputation. If the levels are "
                "named for cut points that move with the imputed values, cut at fixed numbers, or "
                "pass labels= to qcut."
            )
        assert new_fits.imputed is not None
        new_doubts = [doubt for doubt in new_fits.imputed.doubts if doubt not in record.doubts]
        note = f"The missing values were imputed afresh, with {text!r} as a predictor."
        return replace(
            subgroups, notes=[*subgroups.notes, note], doubts=[*new_doubts, *subgroups.doubts]
        )

    def _run_in_parallel(self, work: Callable, tasks: Sequence[Any], label: str) -> Iterable[Any]:
        """Yield `work(task)` for each task, with the user's choice of workers and progress bar."""
        sizes = [1] * len(tasks)
        return run_pieces(
            work,
            tasks,
            sizes,
            label=label,
            n_jobs=self.method.n_jobs,
            progress=self.method.progress,
        )

    def _impute(self, incomplete: IncompleteAnalysis, problem: Problem) -> ImputationRecord:
        """Run all the chains, and return the record of the imputed values."""
        if not incomplete.cells:
            return ImputationRecord(
                incomplete=incomplete,
                drawn={},
                predictors={},
                auxiliary=self.extras.columns,
                n_sweeps=0,
                converged=True,
                sources_with_shared_arms=(),
                doubts=(),
            )
        strata = Strata(incomplete, problem, self.extras)
        draws = self._draw_values(incomplete, strata)
        doubts = [*incomplete.doubts, *strata.doubts, *draws.doubts]
        for source, names in draws.not_converged.items():
            doubts.append(_convergence_doubt(source, names, draws.n_sweeps))
        predictors = {
            source: tuple(dict.fromkeys(names)) for source, names in strata.predictor_names.items()
        }
        return ImputationRecord(
            incomplete=incomplete,
            drawn=draws.values,
            predictors=predictors,
            auxiliary=self.extras.columns,
            n_sweeps=draws.n_sweeps,
            converged=not draws.not_converged,
            sources_with_shared_arms=tuple(strata.sources_with_shared_arms),
            doubts=tuple(dict.fromkeys(doubts)),
            term_names=frozenset(strata.term_names),
        )

    def _draw_values(self, incomplete: IncompleteAnalysis, strata: Strata) -> _Draws:
        """Run every stratum's chains, and collect their values by study and column."""
        batches = []
        for part in strata.parts:
            batches += [_ChainBatch(part, chains) for chains in self._split_chains(part.stratum)]
        tasks = [
            _SamplerTask(number, batch.part.stratum, len(batch.imputations), _describe(batch.part))
            for number, batch in enumerate(batches)
        ]
        runs = self._run_in_parallel(partial(_run_sampler, self.method.seed), tasks, "Chains")

        drawn: dict[tuple[str, str], Array] = {}
        not_converged: dict[str, list[str]] = {}
        doubts = []
        n_sweeps = 0
        for batch, run in zip(batches, runs, strict=True):
            n_sweeps = max(n_sweeps, run.n_sweeps)
            doubts += implausible_value_doubts(batch.part, run.imputed, incomplete.cells)
            for (source, name), cells, values in strata.locate_imputed_cells(
                batch.part, run.imputed
            ):
                if (source, name) not in drawn:
                    n_missing = int(incomplete.cells[source, name].sum())
                    drawn[source, name] = np.zeros((self.n_imputations, n_missing), values.dtype)
                drawn[source, name][np.ix_(batch.imputations, cells)] = values
                if not run.converged:
                    not_converged.setdefault(source, []).append(name)
        return _Draws(drawn, n_sweeps, not_converged, doubts)

    def _split_chains(self, stratum: Stratum) -> list[Array]:
        """Split the imputations' positions into batches that are small enough to run together."""
        n_predictors = stratum.n_complete + 2 * len(stratum.variables)
        n_cells = self.n_imputations * len(stratum.weights) * n_predictors
        n_batches = math.ceil(n_cells / MAX_BATCH_CELLS)
        # Each batch judges its own convergence, for which it needs several chains.
        n_batches = min(n_batches, self.n_imputations // MIN_CHAINS)
        return np.array_split(np.arange(self.n_imputations), max(n_batches, 1))


def _default_n_imputations(incomplete: IncompleteAnalysis) -> int:
    """Return one imputation for each per cent of incomplete rows (White, Royston and Wood, 2011).

    The number is rounded up to a multiple of 5, and kept between 20 and 100.
    """
    if incomplete.n_incomplete == 0:
        return 2
    percent = 100 * incomplete.n_incomplete / incomplete.n_rows
    return int(np.clip(5 * np.ceil(percent / 5), 20, 100))


def _run_sampler(seed: int, task: _SamplerTask) -> ChainResults:
    """Run a batch of chains. It has its own random stream, so `n_jobs` changes no number."""
    try:
        return run_chains(task.stratum, task.n_chains, random_stream(seed, task.batch_number, 1))
    except SamplerBreakdownError:
        raise FusionError(
            f"The models that impute {task.description} have no finite estimates. Look for "
            "extreme values in those columns, in their predictors and in the outcome. Correct such "
            "values or take logs, or remove some terms or auxiliary columns."
        ) from None


def _describe(part: StudyPart) -> str:
    """Name a stratum's columns and its frame, as in "'s' in the trial frame"."""
    names = [column.name for column in part.columns]
    return f"{format_values(names)} in the {SOURCE_NAMES[part.source]} frame"


def _convergence_doubt(source: str, names: Sequence[str], n_sweeps: int) -> Doubt:
    """Build the warning that the chains for some columns of one study did not converge."""
    text = (
        f"The chains that impute {format_values(dict.fromkeys(names))} in the "
        f"{SOURCE_NAMES[source]} frame had not converged after {n_sweeps} iterations, so the "
        "estimate may depend on their starting values. This happens when the complete rows carry "
        "little information about the incomplete rows. Add auxiliary= columns that predict the "
        "missing values, or remove the term with the most missing values."
    )
    return Doubt(ConvergenceWarning, "chains", source, text)
