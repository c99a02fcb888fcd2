"""Impute the missing values many times over, and fit an estimator to each completed data set."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from surrofuse.arguments import whole_number
from surrofuse.arrays import Array
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.effects.subgroups import Levels, estimate_subgroups
from surrofuse.errors import SOURCE_NAMES, ConvergenceWarning, Doubt, FusionError, listing
from surrofuse.formulas.factor import Factor
from surrofuse.imputation.auxiliary import Extras, extras_for_subgroups, read_auxiliary
from surrofuse.imputation.missing_cells import Gaps, Imputed
from surrofuse.imputation.sampler.convergence import FEWEST_CHAINS, Run, run_chains
from surrofuse.imputation.sampler.inputs import Stratum
from surrofuse.imputation.strata import Strata
from surrofuse.inference.equation import Equation
from surrofuse.inference.method import Method
from surrofuse.parallel import run_pieces, stream
from surrofuse.pooling.completed_fits import CompletedDataFitter, CompletedFits
from surrofuse.problem.problem import Problem

MOST_IMPUTATIONS = 1000
"""With so many, the Monte Carlo error is at most 3% of the standard error, whatever is missing."""
STACKED_CELLS = 1_000_000
"""Chains times rows times predictors in one stack: 8 MB, and a few times that in a fit."""


@dataclass(frozen=True)
class MultipleImputation:
    """A call of `fit` with missing="impute". It can be made again, with more predictors."""

    equation: Equation
    method: Method
    number: int
    extras: Extras

    @classmethod
    def of(
        cls, gaps: Gaps, equation: Equation, method: Method, n_imputations: Any, auxiliary: Any
    ) -> MultipleImputation:
        """Check the arguments of `fit`."""
        if n_imputations is None:
            n_imputations = default_number(gaps)
        elif whole_number("n_imputations", n_imputations, least=2) > MOST_IMPUTATIONS:
            raise FusionError(
                f"n_imputations={n_imputations:,} is more than could be of use. Pass at most "
                f"{MOST_IMPUTATIONS:,}, which leaves a Monte Carlo error of 3% of the standard "
                "error at the most."
            )
        return cls(equation, method, int(n_imputations), Extras(read_auxiliary(auxiliary, gaps)))

    def fits(self, gaps: Gaps, problem: Problem) -> CompletedFits:
        """Impute, and fit each completed data set. `problem` is that of any completed data."""
        record = self._impute(gaps, problem)
        n_cells = problem.matrices[problem.outcome.name].values.size
        # The imputations are run in parallel and under one progress bar, so a single fit is not.
        method = replace(self.method, n_jobs=1, progress=False)
        fitter = CompletedDataFitter(record, self.equation, method, n_cells)
        n_distinct = self.number if gaps.cells else 1
        fits = list(self._run(fitter.fit, range(n_distinct), [1] * n_distinct, "Imputations"))
        return CompletedFits(fitter, fits * (self.number // n_distinct), self.method.progress)

    def subgroups(self, fits: FitSet, text: str) -> Levels:
        """Imputing without a grouping would pull its effects together, so impute again with it."""
        assert isinstance(fits, CompletedFits)
        record = fits.imputed
        assert record is not None
        extras = extras_for_subgroups(text, record, fits.completed_studies(0), fits.problem)
        if extras is None:
            return estimate_subgroups(fits, text)
        # The new fits evaluate the formulas again, so check that these still give the same model.
        fits.refit(0)
        again = replace(self, extras=extras).fits(record.gaps, fits.problem)
        levels = estimate_subgroups(again, text)
        fresh = again.imputed
        assert fresh is not None
        if isinstance(extras.grouping, Factor) and not levels.effects.labels:
            raise FusionError(
                f"No level of {text!r} has an estimate in every imputation. If the levels are "
                "named for cut points that move with the imputed values, cut at fixed numbers, or "
                "pass labels= to qcut."
            )
        note = f"The missing values were imputed afresh, with {text!r} as a predictor."
        doubts = [doubt for doubt in fresh.doubts if doubt not in record.doubts]
        return replace(levels, notes=[*levels.notes, note], doubts=[*doubts, *levels.doubts])

    def _run(
        self, work: Any, pieces: Sequence[Any], sizes: Sequence[int], label: str
    ) -> Iterable[Any]:
        n_jobs, progress = self.method.n_jobs, self.method.progress
        return run_pieces(work, pieces, sizes, label=label, n_jobs=n_jobs, progress=progress)

    def _impute(self, gaps: Gaps, problem: Problem) -> Imputed:
        """Each stack of chains has a random stream of its own, so `n_jobs` changes no number."""
        if not gaps.cells:
            return Imputed(gaps, {}, {}, self.extras.columns, 0, True, (), ())
        strata = Strata(gaps, problem, self.extras)
        places = [(part, chains) for part in strata.parts for chains in self._stacks(part.stratum)]
        pieces = [(key, part.stratum, len(chains)) for key, (part, chains) in enumerate(places)]
        runs = self._run(partial(_run_stack, self.method.seed), pieces, [1] * len(pieces), "Chains")
        drawn, sweeps, unsettled = dict[tuple[str, str], Array](), 0, dict[str, list[str]]()
        for (part, chains), run in zip(places, runs, strict=True):
            sweeps = max(sweeps, run.sweeps)
            for key, cells, values in strata.cells_of(part, run.imputed):
                shape = self.number, int(gaps.cells[key].sum())
                if key not in drawn:
                    drawn[key] = np.zeros(shape, values.dtype)
                drawn[key][np.ix_(chains, cells)] = values
                if not run.settled:
                    unsettled.setdefault(part.source, []).append(key[1])
        doubts = [*gaps.doubts, *strata.doubts]
        doubts += [_not_settled(source, names, sweeps) for source, names in unsettled.items()]
        return Imputed(
            gaps=gaps,
            drawn=drawn,
            predictors={s: tuple(dict.fromkeys(names)) for s, names in strata.names.items()},
            auxiliary=self.extras.columns,
            sweeps=sweeps,
            settled=not unsettled,
            shared_arms=tuple(strata.shared_arms),
            doubts=tuple(dict.fromkeys(doubts)),
            term_names=frozenset(strata.term_names),
        )

    def _stacks(self, stratum: Stratum) -> list[Array]:
        """The imputations' numbers, in stacks of bounded size that can each judge convergence."""
        cells = len(stratum.weights) * (stratum.complete.shape[1] + 2 * len(stratum.variables))
        wanted = -(-self.number * cells // STACKED_CELLS)
        return np.array_split(
            np.arange(self.number), max(min(wanted, self.number // FEWEST_CHAINS), 1)
        )


def default_number(gaps: Gaps) -> int:
    """One for each per cent of incomplete rows (White, Royston and Wood, 2011), from 20 to 100."""
    percent = 100 * gaps.n_incomplete / gaps.n_rows
    return int(np.clip(5 * np.ceil(percent / 5), 20, 100)) if percent else 2


def _run_stack(seed: int, piece: tuple[int, Stratum, int]) -> Run:
    key, stratum, n_chains = piece
    return run_chains(stratum, n_chains, stream(seed, key, 1))


def _not_settled(source: str, names: Sequence[str], sweeps: int) -> Doubt:
    text = (
        f"The chains that impute {listing(dict.fromkeys(names))} in the {SOURCE_NAMES[source]} "
        f"frame had not settled after {sweeps} sweeps, so the estimate may depend on where they "
        "started. That happens where the complete rows say little about the others. Add "
        "auxiliary= columns that predict the missing values, or remove the term that has most."
    )
    return Doubt(ConvergenceWarning, "chains", source, text)
