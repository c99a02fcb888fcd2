"""Combine the fits on multiply imputed data by Rubin's rules."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.errors import FusionError, FusionWarning
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.wald import critical_value, p_values
from surrofuse.results.fusion_results import FusionResults, analysis_of, warnings_of
from surrofuse.results.summary import covariance_label, estimates_table, models_table
from surrofuse.tables import Report, Table, number


class PooledResults:
    """What `pool` returns. Each Series is indexed by `ate`, `mean_treated` and `mean_control`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    df_inference : Series
        Rubin's degrees of freedom, or Barnard and Rubin's where the fits have finite ones.
    fmi : Series
        The fraction of missing information.
    n_imputations : int
    cov_type : str
        That of the fits.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> sf.pool([fit, fit]).bse.equals(fit.bse)  # fits that agree have no missing information
    True
    """

    def __init__(self, fits: list[FusionResults]) -> None:
        m = self.n_imputations = len(fits)
        estimates = pd.DataFrame([fit.params for fit in fits])
        within, between = pd.DataFrame([fit.bse**2 for fit in fits]).mean(), estimates.var()
        total = within + (1 + 1 / m) * between
        missing = (1 + 1 / m) * between / total
        inverse_df = missing**2 / (m - 1)
        if (complete := min(fit.df_inference for fit in fits)) < np.inf:
            inverse_df += (complete + 3) / ((complete + 1) * complete * (1 - missing))
        self.params, self.bse = estimates.mean(), total**0.5
        self.tvalues, self.df_inference = self.params / self.bse, 1 / inverse_df
        self.pvalues = self.tvalues.combine(self.df_inference, p_values)
        self.fmi = missing + (1 - missing) * 2 / (self.df_inference + 3)
        self.cov_type = fits[0].cov_type
        self._fits = fits

    def __repr__(self) -> str:
        effect, se = number(self.params["ate"]), number(self.bse["ate"])
        return f"<PooledResults: {self.n_imputations} imputations, ate = {effect}, SE {se}>"

    @known_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals from the t distribution, in the columns 0 and 1.

        Parameters
        ----------
        alpha : float, default 0.05

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> sf.pool([fit, fit]).conf_int().shape
        (3, 2)
        """
        margin = critical_value(alpha, self.df_inference.to_numpy()) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin}, PARAMETERS)

    @known_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The summary's table of estimates.

        Parameters
        ----------
        alpha : float, default 0.05

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> list(sf.pool([fit, fit]).summary_frame())
        ['coef', 'std err', 't', 'P>|t|', 'Conf. Int. Low', 'Conf. Int. Upp.']
        """
        limits = self.conf_int(alpha)
        columns = {"coef": self.params, "std err": self.bse, "t": self.tvalues}
        columns |= {
            "P>|t|": self.pvalues,
            "Conf. Int. Low": limits[0],
            "Conf. Int. Upp.": limits[1],
        }
        return pd.DataFrame(columns)

    @known_keywords
    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the pooled fit.

        Parameters
        ----------
        alpha : float, default 0.05

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
        >>> "missing information" in str(sf.pool([fit, fit]).summary())
        True
        """
        analysis, warnings = pooled_parts(self)
        header = [
            ["Estimator:", analysis.equation.name, "Imputations:", f"{self.n_imputations:,}"],
            ["Outcome:", analysis.problem.endpoint_name, "Covariance:", covariance_label(analysis)],
        ]
        missing = [
            [name, f"{self.fmi[name]:.1%}", f"{self.df_inference[name]:.4g}"] for name in PARAMETERS
        ]
        models, notes = models_table(analysis)
        tables = [
            Table([], header, "lllr"),
            models,
            estimates_table(self.summary_frame(alpha), alpha),
            Table(["", "Fraction of missing information", "Degrees of freedom"], missing, "lrr"),
        ]
        notes.append("Rubin's rules assume values missing at random, and a sound imputation model.")
        for kind in dict.fromkeys(type(warning) for warning in warnings):
            raised = sum(any(type(w) is kind for w in warnings_of(fit)) for fit in self._fits)
            first = next(warning for warning in warnings if type(warning) is kind)
            notes.append(f"{kind.__name__} in {raised} of {self.n_imputations} fits: {first}")
        if self.n_imputations < 100 * self.fmi["ate"]:
            notes.append(
                "For a standard error that another run would repeat, use about as many imputations "
                "as the percentage of missing information."
            )
        return Report("Long-term Treatment Effect, Pooled over Imputations", tables, notes)


def pooled_parts(pooled: PooledResults) -> tuple[Analysis, list[FusionWarning]]:
    """The first fit's analysis, which describes them all, and all their warnings."""
    return analysis_of(pooled._fits[0]), [w for fit in pooled._fits for w in warnings_of(fit)]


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

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> sf.pool([fit, fit]).n_imputations
    2
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) < 2 or not all(isinstance(fit, FusionResults) for fit in given):
        raise FusionError("pool() takes a list of at least 2 results of fit(), one an imputation.")
    first, *others = (_specification(analysis_of(fit)) for fit in given)
    for place, other in enumerate(others, 2):
        for key in (key for key in {**first, **other} if first.get(key) != other.get(key)):
            raise FusionError(
                f"Only fits of one model can be pooled, but the {key} is {first.get(key)!r} in fit "
                f"1 and {other.get(key)!r} in fit {place}. To set them side by side, use compare()."
            )
    return PooledResults(given)


def _specification(analysis: Analysis) -> dict[str, Any]:
    problem, method, sample = analysis.problem, analysis.method, analysis.problem.sample
    options = {
        field.name: getattr(problem.options, field.name) for field in fields(problem.options)
    }
    options["family"] = problem.family.description
    options["learners"] = {name: repr(each.template) for name, each in options["learners"].items()}
    formulas = {f"{n} formula": "".join(m.formula.split()) for n, m in problem.matrices.items()}
    return {
        "estimator": analysis.equation.name,
        **formulas,
        **options,
        **{f"way of fitting the {n}": each.arms.name for n, each in problem.nuisances.items()},
        "covariance": "plugin" if method.fell_back else method.cov_type,
        "small_sample": method.small_sample,
        "use of clusters": sample.cluster is not None,
        "use of weights": sample.weighted,
        "treatment": problem.treatment,
        "number of rows": len(np.asarray(sample.kept)),
    }
