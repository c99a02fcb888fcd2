"""Several results side by side: estimators against endpoints."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, known_keywords
from surrofuse.design.wording import Wording
from surrofuse.display.document import Item, Picture
from surrofuse.display.effect_plots import comparison_plot
from surrofuse.display.numbers import (
    TO,
    effect_cells,
    heading,
    level,
    p_statement,
    p_value,
    typical,
)
from surrofuse.display.tables import Page, Table
from surrofuse.errors import Doubt, FusionError, count, did_you_mean, in_words, listing
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.literals import Alternative
from surrofuse.results.base import Results, doubts_of, fits_of
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.single_fit import covariance_label
from surrofuse.results.views.base import Addition, with_estimator
from surrofuse.sources import OBS


@dataclass(frozen=True)
class Effect:
    """An estimate, and what its interval is made from."""

    estimate: Estimates
    cov_type: str
    estimator: str = "Given"
    endpoint: str | None = None
    """None for one of the user's, which stands beside the fits' endpoint."""
    doubts: Sequence[Doubt] = ()
    about: Estimand | None = None


def as_effect(item: Any) -> Effect | None:
    """The effect that an argument of `compare` stands for, if it stands for one."""
    if isinstance(item, Results):
        return _of_results(item)
    if not isinstance(item, tuple | list) or len(item) != 2:
        return None
    first, second = item
    if isinstance(first, Real) and isinstance(second, Real):
        return Effect(
            _given(between("estimate", first), between("se", second, low=0), np.inf), "as given"
        )
    if all(hasattr(first, name) for name in ("params", "bse", "model")) and isinstance(second, str):
        return _of_statsmodels(first, second)
    return None


def _given(estimate: float, se: float, df: float) -> Estimates:
    return Estimates.of(["ate"], [estimate], np.array([[se]]), df)


def _of_results(results: Results) -> Effect:
    fits = fits_of(results)
    first, suffix = fits.first, (", pooled" if len(fits) > 1 else "")
    name = (
        first.equation.name
        + (" (obs.)" if first.problem.options.population == OBS else "")
        + suffix
    )
    labels = covariance_label(first) + suffix, name, first.problem.endpoint_name
    return Effect(
        fits.parameters.take(["ate"]),
        *labels,
        doubts_of(results),
        Estimand.of(fits),
    )


def _of_statsmodels(result: Any, term: str) -> Effect:
    names = list(
        result.params.index if hasattr(result.params, "index") else result.model.exog_names
    )
    if term not in names:
        raise FusionError(
            f"That result has no term {term!r}.{did_you_mean(term, names)} Use one of "
            f"{listing(names)}."
        )
    estimate, se = (
        float(np.asarray(values)[names.index(term)]) for values in (result.params, result.bse)
    )
    df = np.inf
    if getattr(result, "use_t", False):
        df = getattr(result, "df_resid_inference", None) or result.df_resid
    return Effect(
        _given(estimate, se, df),
        str(getattr(result, "cov_type", "as given")),
        type(result.model).__name__,
    )


if TYPE_CHECKING:
    from matplotlib.axes import Axes

Key = tuple[Any, Any]


class Comparison(Addition):
    """What `compare` returns. It prints as a table, and has `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    frame : DataFrame
        Indexed by estimator and endpoint, with `estimate`, `se`, `ci_lower`, `ci_upper`,
        `pvalue`, `cov_type` and the names of any `warnings`.
    table : DataFrame
        The same frame, under the name that other results give theirs.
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
        self._alpha, self._frame, self._alternative = alpha, self.frame.copy(), alternative
        self._fits = [(key, fit.about, fit.endpoint == key[1]) for key, fit in fits.items()]
        self._about = [fit.about for fit in fits.values() if fit.about is not None]
        table = self._table(dict(zip(fits, records, strict=True)))
        super().__init__("Long-term Treatment Effects", [table], list(self._remarks(alternative)))

    @property
    def table(self) -> pd.DataFrame:
        """A second spelling of `frame`."""
        return self.frame

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot. It needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        Axes

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        labelled = [each for each in self._about if each.wording != Wording()]
        frame = self._worded(labelled[0]) if labelled else self._frame
        return comparison_plot(frame, self._alpha, "Effect", ax)

    def _worded(self, main: Estimand) -> pd.DataFrame:
        """The frame, with the endpoints that the user did not name in a reader's words."""
        words = {
            key[1]: heading(about.worded_as(main).quantity)
            for key, about, by_default in self._fits
            if about is not None and by_default
        }
        distinct = len(set(words.values())) == len(words)
        return self._frame.rename(words if distinct else {}, level="endpoint")

    def _section(self, main: Estimand) -> Iterator[Item]:
        frame, ways = self._worded(main), dict[str, dict[str, None]]()
        for (name, _), about, _ in self._fits:
            how = (
                "supplied from outside this analysis"
                if about is None
                else with_estimator(about, main)
            )
            ways.setdefault(how, {})[f"'{name}'"] = None
        parts = "; ".join(f"{in_words(list(names))}, {how}" for how, names in ways.items())
        yield f"We set {count(len(frame), 'estimate')} of the difference side by side: {parts}."
        rows = []
        for endpoint, part in frame.groupby("endpoint", sort=False):
            rows.append([str(endpoint), "", "", "", ""])
            for (name, _), row in part.iterrows():
                cells = effect_cells(row, typical(part["se"]), TO)
                rows.append(
                    [f"  {name}{' (!)' if row['warnings'] else ''}", *cells, p_value(row["pvalue"])]
                )
        header = ["Analysis", "Difference", "SE", f"{level(self._alpha)} CI", "P"]
        notes = ["(!) marks an analysis that raised a warning."] * bool(frame["warnings"].any())
        notes += [f"P values are one-sided ({self._alternative})."] * (
            self._alternative != "two-sided"
        )
        yield Page("The estimates compared", [Table(header, rows, "wrrrr")], notes)
        draw = partial(comparison_plot, frame, self._alpha, "Difference")
        yield Picture.of(draw, (6.5, 1.7 + 0.25 * len(frame)), "The estimates compared.")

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
            ("(!) " if record["warnings"] else "") + p_statement(record["pvalue"]),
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
def compare(
    *results: Any, alpha: float = 0.05, alternative: Alternative = "two-sided"
) -> Comparison:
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

    Raises
    ------
    FusionError
        If an entry is neither a result nor an estimate with its standard error.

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
                "...}."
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
