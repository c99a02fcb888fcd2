"""Combine the fits on multiply imputed data by Rubin's rules."""

from collections.abc import Iterable, Sequence

import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.numbers import number
from surrofuse.display.report import Report
from surrofuse.display.tables import Table
from surrofuse.effects.pooling import check_poolable
from surrofuse.errors import FusionError
from surrofuse.inference.equation import PARAMETERS
from surrofuse.results.check_words import check_notes
from surrofuse.results.fusion_results import FusionResults
from surrofuse.results.notes import assumption_notes
from surrofuse.results.shared import Results, fits_of
from surrofuse.results.summary import estimates_table, header_table, models_table


class PooledResults(Results):
    """What `pool` returns. Each Series is indexed by `ate`, `mean_treated` and `mean_control`.

    Attributes
    ----------
    df_inference : Series
        Rubin's degrees of freedom, or Barnard and Rubin's where the fits have finite ones.
    fmi : Series
        The fraction of missing information.
    n_imputations : int
    cov_type : str
        That of the fits.
    """

    def __init__(self, fits: Sequence[Fitted]) -> None:
        super().__init__(fits)
        self.n_imputations = len(fits)
        self.df_inference = pd.Series(self._estimates.df, PARAMETERS, copy=True)
        self.fmi = pd.Series(self._estimates.missing_information, PARAMETERS)

    def __repr__(self) -> str:
        effect, se = number(self.params["ate"]), number(self.bse["ate"])
        return f"<PooledResults: {self.n_imputations} imputations, ate = {effect}, SE {se}>"

    @known_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the pooled fit."""
        analysis = self._analyses[0]
        missing = [
            [name, f"{self.fmi[name]:.1%}", f"{self.df_inference[name]:.4g}"] for name in PARAMETERS
        ]
        models, notes = models_table(analysis)
        tables = [
            header_table(analysis, {"Imputations": f"{self.n_imputations:,}"}),
            models,
            estimates_table(self.summary_frame(alpha), alpha),
            Table(["", "Fraction of missing information", "Degrees of freedom"], missing, "lrr"),
        ]
        notes.append("Rubin's rules assume values missing at random, and a sound imputation model.")
        notes[:0] = [
            *map(str, self._doubts),
            *assumption_notes(analysis.problem),
            *check_notes(self._fits, alpha),
        ]
        if self.n_imputations < 100 * self.fmi["ate"]:
            notes.append(
                "For a standard error that another run would repeat, use about as many imputations "
                "as the percentage of missing information."
            )
        return Report("Long-term Treatment Effect, Pooled over Imputations", tables, notes)


@known_keywords
def pool(fits: Iterable[FusionResults]) -> PooledResults:
    """Combine the fits of one model to multiply imputed data, by Rubin's rules.

    ::

        estimate = mean of the m estimates
        variance = mean of their variances + (1 + 1/m) · variance of the estimates

    Parameters
    ----------
    fits : list of FusionResults
        One for each imputed data set, with the same estimator, formulas and options.

    Returns
    -------
    PooledResults
        It has `params`, `bse`, `pvalues`, `fmi`, `conf_int` and `summary`, and goes into `compare`.
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) < 2 or not all(isinstance(fit, FusionResults) for fit in given):
        raise FusionError("pool() takes a list of at least 2 results of fit(), one an imputation.")
    parts = [fits_of(fit)[0] for fit in given]
    check_poolable(parts)
    return PooledResults(parts)
