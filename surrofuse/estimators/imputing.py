"""Fit an estimator to each of several completed data sets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from surrofuse.arguments import whole_number
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fitted import Fitted, Imputed
from surrofuse.errors import count
from surrofuse.fitting.declaration import Nuisance
from surrofuse.fitting.problem import Options, Problem
from surrofuse.formulas.scope import ScopedText
from surrofuse.inference.analysis import Method, analyse
from surrofuse.inference.equation import Equation
from surrofuse.nuisances.quantities import Quantities
from surrofuse.parallel import run_pieces, stream
from surrofuse.reading.assembly import read_problem
from surrofuse.reading.imputation import Imputer, plan_imputation


@dataclass(frozen=True)
class Imputing:
    """An estimator with `missing="impute"`, whose frames are read again after each draw."""

    imputer: Imputer
    formulas: Mapping[Nuisance, Any]
    options: Options

    @classmethod
    def of(cls, studies: Studies, formulas: Mapping[Nuisance, Any], options: Options) -> Imputing:
        """Keep the caller's variables with the formulas, since they are read again later."""
        kept = {n: ScopedText.capture(t) if isinstance(t, str) else t for n, t in formulas.items()}
        return cls(plan_imputation(studies, kept, options), kept, options)

    def read(self, studies: Studies) -> Problem:
        """The problem on completed frames."""
        return read_problem(studies, self.formulas, self.options, Quantities)

    def rough(self) -> Problem:
        """One whose gaps are filled anyhow, so that bad input is refused before any fit."""
        return self.read(self.imputer.completed(self.imputer.draw(stream(0), roughly=True)))

    def fit(self, equation: Equation, method: Method, n_imputations: Any) -> list[Fitted]:
        """Each draw has a random stream of its own, so `n_jobs` changes no number."""
        imputer, given = self.imputer, n_imputations is not None
        m = (
            whole_number("n_imputations", n_imputations, least=2)
            if given
            else imputer.default_number
        )
        share = f"{imputer.n_incomplete / imputer.n_rows:.0%} of the rows"
        rule = " The default number is about one for each per cent, from 20 to 100."
        note = (
            f"{m} imputations by chained equations within each study and arm, with seed "
            f"{method.seed}, for gaps in {count(imputer.n_incomplete, 'row')} ({share})."
        )
        note = note + rule * (not given) if imputer.cells else "No value needed to be imputed."
        record = Imputed(imputer.cells, (note, *imputer.notes))
        draws = range(m if imputer.cells else 1)
        work = partial(self._one, equation, replace(method, n_jobs=1, progress=False))
        done = run_pieces(
            work,
            draws,
            [1] * len(draws),
            label="Imputations",
            n_jobs=method.n_jobs,
            progress=method.progress,
        )
        fits = [
            Fitted(analysis, imputer.completed(drawn), [*imputer.doubts, *doubts], check, record)
            for drawn, analysis, doubts, check in done
        ]
        return fits * (m // len(fits))

    def _one(self, equation: Equation, method: Method, draw: int) -> tuple:
        """A worker sends back the drawn values alone, and not the frames."""
        drawn = self.imputer.draw(stream(method.seed, draw, 1))
        studies = self.imputer.completed(drawn)
        fit = Fitted.of(analyse(equation, self.read(studies), method), studies)
        return drawn, fit.analysis, fit.doubts, fit.check
