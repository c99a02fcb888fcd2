"""Define `compare` and its result, which shows several estimates of an effect side by side.

The table has a column for each estimator and a row for each endpoint. An endpoint is the label of
an outcome, which for a censored outcome includes the measure and the horizon.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from surrofuse.arguments import check_keywords
from surrofuse.design.wording import Wording
from surrofuse.display.document import DocumentItem, Picture
from surrofuse.display.effect_plots import (
    MIN_FOREST_POINTS,
    ComparisonPanel,
    comparison_heights,
    comparison_plot,
)
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    format_confidence_level,
    format_effect_cells,
    format_heading,
    format_p_for_note,
    format_p_value,
    median_se,
)
from surrofuse.display.tables import Page, Table
from surrofuse.errors import format_count, format_values, join_words
from surrofuse.inference.wald import interval_table
from surrofuse.literals import Alternative
from surrofuse.results.compare_arguments import ComparedEffect, EffectKey, read_effects
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.views.base import Caveats, ReportAddition, describe_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


LIMITATION_MARK = "†"
"""In a report, this marks an analysis that raised a warning."""


class _Entry(NamedTuple):
    """What a report needs to know about one of the compared estimates."""

    key: EffectKey
    estimand: Estimand | None
    """It is None for an estimate that was made outside the package."""
    has_default_endpoint: bool
    """Whether the endpoint's label came from the fit, and not from the user."""
    assumes_no_direct_effect: bool
    weight_limitations: Sequence[str]


class Comparison(ReportAddition):
    """The result of `compare`: a table of effects by estimator and endpoint.

    It prints as a table, and has the methods `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    frame : DataFrame
        A row for each estimator and endpoint, with `estimate`, `se`, `ci_lower`, `ci_upper`,
        `pvalue`, `cov_type` and the names of any `warnings`.
    table : DataFrame
        The same data frame as `frame`.
    """

    def __init__(
        self, effects: Mapping[EffectKey, ComparedEffect], alpha: float, alternative: str
    ) -> None:
        records = {}
        self._entries = []
        for key, effect in effects.items():
            records[key] = {
                **interval_table(effect.estimate, alpha, alternative).iloc[0],
                "cov_type": effect.cov_type,
                "warnings": ", ".join(effect.warning_names),
            }
            entry = _Entry(
                key=key,
                estimand=effect.estimand,
                has_default_endpoint=effect.endpoint == key.endpoint,
                assumes_no_direct_effect=effect.assumes_no_direct_effect,
                weight_limitations=effect.weight_limitations,
            )
            self._entries.append(entry)
        index = pd.MultiIndex.from_tuples(list(effects), names=["estimator", "endpoint"])
        self.frame = pd.DataFrame(list(records.values()), index)

        # The plot and the report read a private copy, since a user may change `frame`.
        self._frame = self.frame.copy()
        self._alpha = alpha
        self._alternative = alternative
        self._estimands = [entry.estimand for entry in self._entries if entry.estimand is not None]
        table = _printed_table(records)
        super().__init__("Long-term Treatment Effects", [table], self._printed_notes(effects))

    @property
    def table(self) -> pd.DataFrame:
        """The same data frame as `frame`, under the name that the other results use."""
        return self.frame

    @check_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot of the effects.

        Effects that may have different units never share an axis. So there is one panel for all
        probabilities, one for all mean times, and one for each other outcome.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. Several panels share their space. By default a new
            figure is made.

        Returns
        -------
        Axes
            The axes of the top panel.

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        # If a design was given labels or a unit of time, the endpoints are named with them.
        labelled = [estimand for estimand in self._estimands if estimand.wording != Wording()]
        frame = self._reword_endpoints(labelled[0]) if labelled else self._frame
        return comparison_plot(self._split_by_unit(frame, "Effect"), self._alpha, ax)

    def _split_by_unit(self, frame: pd.DataFrame, effect: str) -> list[ComparisonPanel]:
        """Divide the frame, which has a row for each entry, into panels that have one unit each."""
        # An estimate from outside the package has the unit of the fits with the same endpoint.
        unit_by_endpoint: dict[Any, Hashable] = {}
        for entry in self._entries:
            if entry.estimand is not None:
                unit_by_endpoint.setdefault(entry.key.endpoint, _identify_unit(entry.estimand))

        positions_by_unit: dict[Hashable, list[int]] = {}
        for position, entry in enumerate(self._entries):
            if entry.estimand is None:
                unit = unit_by_endpoint.get(entry.key.endpoint, ("external", entry.key.endpoint))
            else:
                unit = _identify_unit(entry.estimand)
            positions_by_unit.setdefault(unit, []).append(position)
        return [ComparisonPanel(frame.iloc[rows], effect) for rows in positions_by_unit.values()]

    def _printed_notes(self, effects: Mapping[EffectKey, ComparedEffect]) -> list[str]:
        """Return the notes that explain the printed table."""
        sided = "two-sided"
        if self._alternative != "two-sided":
            sided = f"one-sided ({self._alternative})"
        level = format_confidence_level(self._alpha)
        notes = [
            f"Cells: effect (standard error), {level} interval, {sided} p.",
            f"Covariance: {_describe_cov_types(self._frame)}.",
        ]
        names = dict.fromkeys(name for effect in effects.values() for name in effect.warning_names)
        if names:
            notes.append(
                f"(!) marks a fit that raised {' or '.join(names)}. Its summary has the details."
            )
        return notes

    def _reword_endpoints(self, main: Estimand) -> pd.DataFrame:
        """Return the frame with a reader's name for each endpoint that the user did not label."""
        names = {}
        for entry in self._entries:
            if entry.estimand is not None and entry.has_default_endpoint:
                names[entry.key.endpoint] = format_heading(entry.estimand.worded_as(main).quantity)
        if len(set(names.values())) < len(names):
            # Two endpoints would get the same name, so all keep their labels.
            names = {}
        return self._frame.rename(names, level="endpoint")

    def _write_section(self, main: Estimand) -> Iterator[DocumentItem]:
        """Yield the methods, the table and the figure for a report whose main fit is `main`."""
        frame = self._reword_endpoints(main)
        yield (
            f"We compared {format_count(len(frame), 'estimate')} of the difference between the "
            f"arms. {self._describe_methods(main)}"
        )
        yield from self._describe_special_conditions()

        notes = []
        if frame["warnings"].any():
            notes.append(f"{LIMITATION_MARK} This analysis has limitations, which the text states.")
        if self._alternative != "two-sided":
            direction = "positive" if self._alternative == "larger" else "negative"
            notes.append(
                f"P values are one-sided, for the alternative of a {direction} difference."
            )
        yield Page("Comparison of estimates", [_report_table(frame, self._alpha)], notes)

        all_panels = self._split_by_unit(frame, "Difference")
        panels = [panel for panel in all_panels if len(panel.frame) >= MIN_FOREST_POINTS]
        if not panels:
            return
        caption = (
            "Estimates of the difference between the arms, with "
            f"{format_confidence_level(self._alpha)} confidence intervals."
        )
        if len(panels) < len(all_panels):
            caption += " The table also has estimates on other scales."
        if len(frame.index.unique("endpoint")) == 1:
            panels = [_label_rows_by_estimator(panel) for panel in panels]
        size = (6.5, sum(comparison_heights(panels)))
        yield Picture.draw(partial(comparison_plot, panels, self._alpha), size, caption)

    def _list_caveats(self) -> Iterator[Caveats]:
        """Yield the warnings of each fit, under the label that the table gives it."""
        for entry in self._entries:
            if entry.estimand is not None:
                yield Caveats(self._name_analysis(entry), entry.estimand.doubts, entry.estimand)

    def _describe_special_conditions(self) -> Iterator[str]:
        """Yield the reasons, other than warnings, why some estimates may differ from the rest."""
        indirect = []
        names_by_limitation: dict[str, list[str]] = {}
        for entry in self._entries:
            name = self._name_analysis(entry)
            if entry.assumes_no_direct_effect:
                indirect.append(name)
            for limitation in entry.weight_limitations:
                names_by_limitation.setdefault(limitation, []).append(name)
        if indirect:
            yield (
                f"In {join_words(indirect)}, the treatment was assumed to act only through the "
                "surrogates."
            )
        for limitation, names in names_by_limitation.items():
            yield f"Limitations of {join_words(names)}: {limitation}"

    def _name_analysis(self, entry: _Entry) -> str:
        """Name an estimate by its label in the table, and by its endpoint if there are several."""
        name = f'the analysis "{entry.key.estimator}"'
        if len({other.key.endpoint for other in self._entries}) == 1:
            return name
        if entry.estimand is not None and entry.has_default_endpoint:
            return f"{name} of the {entry.estimand.quantity}"
        return f"{name} of {entry.key.endpoint}"

    def _describe_methods(self, main: Estimand) -> str:
        """Say how each estimate was made. Estimates that were made alike are listed together."""
        names_by_method: dict[str, list[str]] = {}
        for entry in self._entries:
            method = "elsewhere"
            if entry.estimand is not None:
                method = describe_fit(entry.estimand, main)
            names = names_by_method.setdefault(method, [])
            name = f'"{entry.key.estimator}"'
            if name not in names:
                names.append(name)
        sentences = []
        for method, names in names_by_method.items():
            verb = "was" if len(names) == 1 else "were"
            sentences.append(f"{join_words(names)} {verb} obtained {method}.")
        return " ".join(sentences)


def _label_rows_by_estimator(panel: ComparisonPanel) -> ComparisonPanel:
    """Give each estimator of a single endpoint its own row, so that the plot needs no legend."""
    # The plot labels its rows by the level `endpoint`, and has no legend for an unnamed estimator.
    rows = [("", str(estimator)) for estimator, _ in panel.frame.index]
    index = pd.MultiIndex.from_tuples(rows, names=["estimator", "endpoint"])
    return ComparisonPanel(panel.frame.set_axis(index), panel.effect)


def _identify_unit(estimand: Estimand) -> Hashable:
    """Return a key that two fits share only if their effects are sure to have the same unit."""
    if estimand.endpoint is not None and not estimand.endpoint.is_probability:
        return ("time", estimand.unit)
    if estimand.endpoint is not None or estimand.is_binary:
        return ("probability",)
    return ("mean", estimand.outcome_code.replace(" ", ""))


def _printed_table(records: Mapping[EffectKey, dict]) -> Table:
    """Lay out the effects with a column for each estimator, and three lines for each endpoint."""
    estimators = list(dict.fromkeys(key.estimator for key in records))
    endpoints = list(dict.fromkeys(key.endpoint for key in records))
    rows = []
    for endpoint in endpoints:
        columns = [(str(endpoint), "", "")]
        for estimator in estimators:
            columns.append(_format_cell(records.get(EffectKey(estimator, endpoint))))
        rows += [list(line) for line in zip(*columns, strict=True)]
    return Table(["Endpoint", *map(str, estimators)], rows, "l" + "r" * len(estimators))


def _format_cell(record: dict | None) -> tuple[str, str, str]:
    """Return the three lines of one effect: its estimate, its interval and its p-value."""
    if record is None:
        return "", "", ""
    estimate, se, interval = format_effect_cells(record)
    warning_mark = "(!) " if record["warnings"] else ""
    return f"{estimate} ({se})", interval, warning_mark + format_p_for_note(record["pvalue"])


def _describe_cov_types(frame: pd.DataFrame) -> str:
    """Say which covariance type each effect has, by estimator or by endpoint where possible."""
    effects = frame.reset_index()
    if effects.groupby("estimator")["cov_type"].nunique().max() == 1:
        labels = effects["estimator"]
    elif effects.groupby("endpoint")["cov_type"].nunique().max() == 1:
        labels = effects["endpoint"]
    else:
        labels = effects["estimator"].astype(str) + " on " + effects["endpoint"].astype(str)
    labels_by_type = labels.groupby(effects["cov_type"], sort=False).unique()
    if len(labels_by_type) == 1:
        return labels_by_type.index[0]
    return "; ".join(
        f"{cov_type} for {format_values(names, most=len(names))}"
        for cov_type, names in labels_by_type.items()
    )


def _report_table(frame: pd.DataFrame, alpha: float) -> Table:
    """Lay out the effects for a report, with a line for each estimator under each endpoint."""
    rows = []
    for endpoint, effects in frame.groupby("endpoint", sort=False):
        rows.append([str(endpoint), "", "", "", ""])
        se = median_se(effects["se"])
        for (estimator, _), effect in effects.iterrows():
            warning_mark = LIMITATION_MARK if effect["warnings"] else ""
            cells = format_effect_cells(effect, se, INTERVAL_FORMAT)
            rows.append([f"  {estimator}{warning_mark}", *cells, format_p_value(effect["pvalue"])])
    return Table(
        ["Analysis", "Difference", "SE", f"{format_confidence_level(alpha)} CI", "P"], rows, "wrrrr"
    )


@check_keywords
def compare(
    *results: Any, alpha: float = 0.05, alternative: Alternative = "two-sided"
) -> Comparison:
    """Show several estimates of the effect side by side, by estimator and endpoint.

    Parameters
    ----------
    *results : FusionResults, PooledResults, list or dict
        The results to compare. By default each is labelled by its estimator and its outcome. To
        choose the labels, pass ``{estimator: result}``, ``{estimator: {endpoint: result}}`` or
        ``{(estimator, endpoint): result}``.

        In place of a result you can pass an estimate from elsewhere, as ``(estimate, se)`` or
        ``(statsmodels_result, "term")``. It must be a difference in means on the same scale. It is
        listed under the fits' endpoint, unless you give it another.
    alpha : float, default 0.05
        The significance level. Confidence intervals have the level 1 − alpha.
    alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
        The alternative hypothesis for the p-values: that the effect is non-zero, positive or
        negative. The intervals are always two-sided.

    Returns
    -------
    Comparison
        A printable object with a `frame`, and the methods `plot`, `as_text`, `as_html` and
        `as_latex`.

    Raises
    ------
    FusionError
        If an entry is neither a result nor an estimate with its standard error, or if two entries
        have the same labels.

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
    return Comparison(read_effects(results), alpha, alternative)
