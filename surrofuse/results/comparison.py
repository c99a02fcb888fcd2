"""Several results side by side: estimators against endpoints."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from surrofuse.arguments import known_keywords
from surrofuse.display.effect_plots import comparison_plot
from surrofuse.display.numbers import effect_cells, level, p_statement
from surrofuse.display.report import Report
from surrofuse.display.tables import Table
from surrofuse.errors import FusionError, listing
from surrofuse.inference.wald import interval_table
from surrofuse.results.compared import Effect, as_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Key = tuple[Any, Any]


class Comparison(Report):
    """What `compare` returns. It prints as a table, and has `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    frame : DataFrame
        Indexed by estimator and endpoint, with `estimate`, `se`, `ci_lower`, `ci_upper`,
        `pvalue`, `cov_type` and the names of any `warnings`.
    """

    def __init__(self, fits: Mapping[Key, Effect], alpha: float, alternative: str) -> None:
        records = [
            {
                **interval_table(fit.estimate, alpha, alternative).iloc[0],
                "cov_type": fit.cov_type,
                "warnings": ", ".join(dict.fromkeys(d.category.__name__ for d in fit.doubts)),
            }
            for fit in fits.values()
        ]
        index = pd.MultiIndex.from_tuples(list(fits), names=["estimator", "endpoint"])
        self.frame = pd.DataFrame(records, index)
        self._alpha = alpha
        table = self._table(dict(zip(fits, records, strict=True)))
        super().__init__("Long-term Treatment Effects", [table], list(self._remarks(alternative)))

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot. It needs matplotlib."""
        return comparison_plot(self.frame, self._alpha, ax)

    def _table(self, records: Mapping[Key, dict]) -> Table:
        estimators, endpoints = (
            list(dict.fromkeys(labels)) for labels in zip(*records, strict=True)
        )
        rows: list[list[str]] = []
        for endpoint in endpoints:
            cells = [self._cell(records.get((name, endpoint))) for name in estimators]
            rows += map(list, zip((str(endpoint), "", ""), *cells, strict=True))
        return Table(["Endpoint", *map(str, estimators)], rows, "l" + "r" * len(estimators))

    @staticmethod
    def _cell(record: dict | None) -> tuple[str, str, str]:
        if record is None:
            return "", "", ""
        estimate, se, interval = effect_cells(record)
        return (
            f"{estimate} ({se})",
            interval,
            "(!) " * bool(record["warnings"]) + p_statement(record["pvalue"]),
        )

    def _remarks(self, alternative: str) -> Iterator[str]:
        sided = "two-sided" if alternative == "two-sided" else f"one-sided ({alternative})"
        yield f"Cells: effect (standard error), {level(self._alpha)} interval, {sided} p."
        cells = self.frame.reset_index()
        by_estimator = cells.groupby("estimator")["cov_type"].nunique().max() == 1
        by_endpoint = cells.groupby("endpoint")["cov_type"].nunique().max() == 1
        labels = cells["estimator" if by_estimator or not by_endpoint else "endpoint"]
        if not (by_estimator or by_endpoint):
            labels = labels.astype(str) + " on " + cells["endpoint"].astype(str)
        kinds = labels.groupby(cells["cov_type"], sort=False).unique()
        uses = [f"{kind} for {listing(names, most=len(names))}" for kind, names in kinds.items()]
        yield f"Covariance: {'; '.join(uses) if len(uses) > 1 else kinds.index[0]}."
        names = dict.fromkeys(n for cell in self.frame["warnings"] for n in cell.split(", ") if n)
        if names:
            yield f"(!) marks a fit that raised {' or '.join(names)}. Its summary has the details."


@known_keywords
def compare(*results: Any, alpha: float = 0.05, alternative: str = "two-sided") -> Comparison:
    """Set results side by side, estimators against endpoints.

    Parameters
    ----------
    *results : FusionResults, list or dict
        Results alone are labelled by their estimator and outcome. To choose the labels, pass
        ``{estimator: result}``, ``{estimator: {endpoint: result}}`` or
        ``{(estimator, endpoint): result}``. In a result's place may stand one of `pool`, or an
        answer that you already have: ``(estimate, se)``, or ``(statsmodels_result, "term")``. That
        must be a difference in means on the same scale, and goes under the fits' endpoint.
    alpha : float, default 0.05
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        For the p-values. The intervals are always two-sided.

    Returns
    -------
    Comparison
        It prints, and has `frame`, `plot`, `as_text`, `as_html` and `as_latex`.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> fit = sf.DoublyRobust(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> ipw_fit = sf.IPW(design, outcome="y ~ x1 + x2 + s", propensity="t ~ .").fit()
    >>> table = sf.compare(fit, ipw_fit, {"Earlier trial": (1.8, 0.4)})
    >>> table.frame[["estimate", "se"]].round(2)
                            estimate    se
    estimator     endpoint
    Doubly robust y             2.26  0.27
    IPW           y             2.34  0.24
    Earlier trial y             1.80  0.40
    """
    found = [pair for result in results for pair in _labelled(result, ())]
    endpoints = list(dict.fromkeys(key[1] for key, _ in found if key[1] is not None))
    fits: dict[Key, Effect] = {}
    for (name, endpoint), fit in found:
        if endpoint is None and len(endpoints) > 1:
            raise FusionError(
                f"Say which endpoint {name!r} belongs to, as in {{({name!r}, {endpoints[0]!r}): "
                "...}}."
            )
        key = name, next(iter(endpoints), "effect") if endpoint is None else endpoint
        if key in fits:
            raise FusionError(
                f"Two results have the labels {listing(key)}. Pass a dict to name them, as in "
                "compare({'known e': first, 'estimated e': second})."
            )
        fits[key] = fit
    if not fits:
        raise FusionError("There is nothing to compare. Pass at least one result of fit().")
    return Comparison(fits, alpha, alternative)


def _labelled(item: Any, labels: tuple) -> Iterator[tuple[Key, Effect]]:
    if (effect := as_effect(item)) is not None and len(labels) <= 2:
        key = labels + (effect.estimator, effect.endpoint)[len(labels) :]
        yield (key[0], key[1]), effect
    elif isinstance(item, Mapping):
        for key, value in item.items():
            yield from _labelled(value, labels + (key if isinstance(key, tuple) else (key,)))
    elif isinstance(item, Sequence) and not isinstance(item, str):
        for value in item:
            yield from _labelled(value, labels)
    else:
        raise FusionError(
            f"compare() got a {type(item).__name__} under {len(labels)} labels. Pass results of "
            "fit() or pool(), (estimate, se) or (statsmodels result, 'term'), each under at most "
            "two labels: its estimator and its endpoint."
        )
