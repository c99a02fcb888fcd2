"""What the user gets to inspect of a fit that is no statsmodels model."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from surrofuse.tables import Report, Table


class ModelReport(Report):
    """A fitted nuisance that is no GLM: the balancing weights, or a Cox model.

    Attributes
    ----------
    params : Series
        The coefficients of the formula's columns.
    table : DataFrame
        They, with whatever else the summary shows of each.
    weights : Series or None
        Of a balancing fit: each observational row's weight. They sum to 1.
    bse : Series or None
        Of a Cox model: the standard errors from its partial likelihood.
    baseline : Series or None
        Of a Cox model: Breslow's cumulative hazard at each time, where every column is zero.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> model = sf.TMLE(design, outcome="y ~ x1 + x2 + s", propensity=0.5)
    >>> round(float(model.fit().nuisance["selection"]["treated"].weights.sum()), 6)
    1.0
    """

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        notes: Sequence[str],
        *,
        weights: pd.Series | None = None,
        baseline: pd.Series | None = None,
    ) -> None:
        self.table, self.params, self.bse = table, table["coef"], table.get("std err")
        self.weights, self.baseline = weights, baseline
        super().__init__(title, [Table.of(table)] if len(table) else [], notes)

    def summary(self) -> Report:
        """The fit, as a report that prints.

        Examples
        --------
        >>> import surrofuse as sf
        >>> design = sf.simulation.paper_case(1).design(seed=1)
        >>> model = sf.TMLE(design, outcome="y ~ x1 + x2 + s", propensity=0.5)
        >>> "Balancing" in str(model.fit().nuisance["selection"]["treated"].summary())
        True
        """
        return self
