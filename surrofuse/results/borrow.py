"""Define `borrow` and its result, which combines an unbiased fit with a more precise one.

The first fit is called the trusted fit. The other fit may be biased, but its bias is assumed to be
within a bound. `effects/borrowing.py` chooses the weights of the two fits, and this file presents
the result.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arguments import check_between, check_keywords
from surrofuse.display.document import DocumentItem, Picture
from surrofuse.display.effect_plots import borrowing_plot
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    format_confidence_level,
    format_effect_cells,
    format_heading,
    format_p_for_note,
    format_to_spread,
    median_se,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.borrowing import Borrower, check_max_bias
from surrofuse.effects.borrowing_covariance import pair_effects
from surrofuse.errors import AssumptionWarning, FusionError
from surrofuse.inference.wald import interval_table
from surrofuse.results.base import Results, get_doubts, get_fits
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.views.base import ReportAddition, describe_fit_differences

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Borrowed(ReportAddition):
    """The result of `borrow`: the combined estimate for each bound on the other fit's bias.

    It prints as a table, and has the methods `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        A row for each bound `max_bias`, with the `weight` of the other fit, the combined `estimate`
        and its standard error `se`. The limits `ci_lower` and `ci_upper` also allow for the bias.
    difference : Series
        The other fit's effect minus the trusted fit's, which estimates the bias. It has `estimate`,
        `se`, `ci_lower`, `ci_upper` and `pvalue`.
    breakdown : float
        The smallest bound at which the interval contains zero. It is 0 if the interval contains
        zero even without bias, and infinite if the interval never contains zero.
    """

    def __init__(self, trusted: Results, other: Results, max_bias: Any, alpha: float) -> None:
        trusted_fits = get_fits(trusted)
        other_fits = get_fits(other)
        # These are the two effects, with their joint covariance.
        pair = pair_effects(trusted_fits, other_fits)
        self._alpha = check_between("alpha", alpha, 0, 1)
        self._borrower = Borrower(pair, self._alpha)
        bounds = self._borrower.default_bounds() if max_bias is None else check_max_bias(max_bias)
        self.table = self._borrower.table(bounds)
        difference = interval_table(
            pair.linear_combination([-1, 1], ["difference"]), alpha, "two-sided"
        )
        self.difference = difference.loc["difference"]
        self.breakdown = self._borrower.breakdown()

        # The plot and the report read private copies, since a user may change the attributes above.
        self._table = self.table.copy()
        self._breakdown = self.breakdown
        # The rows are the trusted fit's effect, the other fit's effect and their difference.
        self._effects = pd.concat([interval_table(pair, alpha), difference])
        self._estimands = [Estimand.from_fits(trusted_fits), Estimand.from_fits(other_fits)]

        labels = [
            f"Trusted: {trusted_fits.first.equation.name}",
            f"Other: {other_fits.first.equation.name}",
            "Other - trusted",
        ]
        header = ["Effect", "SE", f"{format_confidence_level(alpha)} interval"]
        tables = [
            Table(["Fit", *header], self._format_fits(labels, "[{}, {}]"), "lrrr"),
            Table(
                ["Largest bias", "Weight on other", *header],
                self._format_bounds("[{}, {}]"),
                "lrrrr",
            ),
        ]
        notes = [*self._bound_notes(), *_warning_notes(trusted, other)]
        title = f"Effect on {trusted_fits.problem.endpoint_name}, by bound on the bias"
        super().__init__(title, tables, notes)

    def _format_fits(self, labels: Sequence[str], interval_format: str) -> list[list[str]]:
        """Return the table rows of the two fits and their difference."""
        se = median_se(self._table["se"])
        return [
            [label, *format_effect_cells(row, se, interval_format)]
            for label, (_, row) in zip(labels, self._effects.iterrows(), strict=True)
        ]

    def _format_bounds(self, interval_format: str) -> list[list[str]]:
        """Return a table row for each bound, with the weight and the combined effect."""
        se = median_se(self._table["se"])
        return [
            [f"{bound:g}", f"{row['weight']:.2f}", *format_effect_cells(row, se, interval_format)]
            for bound, row in self._table.iterrows()
        ]

    def _write_section(self, main: Estimand) -> Iterator[DocumentItem]:
        """Yield the methods, the tables and the figure for a report whose main fit is `main`."""
        trusted, other = (estimand.worded_as(main) for estimand in self._estimands)
        first = _name_estimator(trusted, other) + describe_fit_differences(trusted, main)
        second = _name_estimator(other, trusted) + describe_fit_differences(other, main)
        yield (
            f"We combined two estimates of the difference in the {trusted.quantity} "
            f"({trusted.contrast}). The first, by {first}, was taken to be unbiased. The bias of "
            f"the second, by {second}, was taken to be at most a given bound. Their weights give "
            "the shortest confidence interval that is valid for every bias up to that bound (the "
            "method of Armstrong and Kolesár)."
        )
        labels = ["First (trusted)", "Second", "Second minus first"]
        header = ["Difference", "SE", f"{format_confidence_level(self._alpha)} CI"]
        tables = [
            Table(["Estimate", *header], self._format_fits(labels, INTERVAL_FORMAT), "lrrr"),
            Table(
                ["Largest bias", "Weight on the second", *header],
                self._format_bounds(INTERVAL_FORMAT),
                "lrrrr",
            ),
        ]
        title = f"Difference in the {trusted.quantity}, by the bound on the bias"
        yield Page(title, tables, list(self._bound_notes(for_report=True)))
        yield Picture.draw(self.plot, (6.5, 4.2), f"{title}.")

    @check_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the combined estimate and its interval against the bound on the bias.

        Parameters
        ----------
        ax : Axes, optional
            The matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Raises
        ------
        FusionError
            If matplotlib is not installed.
        """
        bounds = self._table.index[np.isfinite(self._table.index)]
        if len(bounds) > 1:
            largest_bound = bounds.max()
        else:
            largest_bound = max([self._borrower.default_bounds()[-1], *bounds])
        curve = self._borrower.table(np.linspace(0, largest_bound, 61))
        # With an infinite bound, the trusted fit has all the weight.
        trusted = self._borrower.table(np.array([np.inf])).iloc[0]
        estimand = self._estimands[0]
        y_label = format_heading(f"difference in {estimand.measure}", estimand.unit)
        return borrowing_plot(
            curve, trusted, self._breakdown, self._least_bias, self._alpha, y_label, ax
        )

    @property
    def _least_bias(self) -> float:
        """The smallest absolute bias that lies in the confidence interval of the difference."""
        difference = self._effects.iloc[-1]
        return max(difference["ci_lower"], -difference["ci_upper"], 0)

    def _bound_notes(self, for_report: bool = False) -> Iterator[str]:
        """Yield the notes that explain how to choose a bound and how to read the table."""
        se = median_se(self._table["se"])  # This sets the number of decimals.
        has_implausible_bound = self._table.index[0] < self._least_bias
        if has_implausible_bound and for_report:
            yield (
                "The difference between the two estimates is incompatible with a bound below "
                f"{format_to_spread(self._least_bias, se)}, so such rows are not valid."
            )
        elif has_implausible_bound:
            yield (
                f"The two fits contradict any bound under {format_to_spread(self._least_bias, se)} "
                f"({format_p_for_note(self._effects['pvalue'].iloc[-1])} for no bias). Do not use "
                "the rows of the table with a smaller bound."
            )
        if for_report:
            yield (
                "Each interval is valid if the first estimate is unbiased and the bias of the "
                "second is at most the stated bound."
            )
        else:
            yield (
                "Each interval covers the effect if the trusted fit is unbiased and the other's "
                "bias is at most that bound. The bound must come from what is known of the "
                "studies, and not from this table."
            )
        if self._breakdown == 0:
            yield "The interval contains zero even with no bias."
        elif self._breakdown == np.inf:
            yield "The interval excludes zero at every bound."
        else:
            yield (
                "The interval first contains zero at a bound of "
                f"{format_to_spread(self._breakdown, se)}."
            )


def _warning_notes(trusted: Results, other: Results) -> Iterator[str]:
    """Repeat the fits' warnings, except the other fit's `AssumptionWarning`: it may be biased."""
    for doubt in get_doubts(trusted):
        yield f"The trusted fit raised {doubt}"
    for doubt in get_doubts(other):
        if doubt.category is not AssumptionWarning:
            yield f"The other fit raised {doubt}"


def _name_estimator(estimand: Estimand, partner: Estimand) -> str:
    """Name a fit's estimator, and also its landmark if the two fits' endpoints differ.

    The landmark of a censored outcome is the time at which the surrogates are measured.
    """
    endpoint = estimand.endpoint
    if endpoint is None or partner.endpoint is None or endpoint == partner.endpoint:
        return estimand.estimator
    if not endpoint.landmark:
        return f"{estimand.estimator} with no landmark"
    return (
        f"{estimand.estimator} with a landmark at {estimand.wording.format_time(endpoint.landmark)}"
    )


@check_keywords
def borrow(trusted: Results, other: Results, max_bias: Any = None, alpha: float = 0.05) -> Borrowed:
    """Combine an unbiased fit with a more precise fit whose bias is assumed to be bounded.

    The two estimates are weighted to give the shortest confidence interval that keeps its coverage
    for every bias up to the bound (Armstrong and Kolesár, 2021). This interval is never longer than
    the trusted fit's. The alternative of testing for bias, and pooling the fits if the test is not
    significant, has no such guarantee.

    Parameters
    ----------
    trusted : FusionResults or PooledResults
        The fit that is assumed to be unbiased. It is usually a fit of `TMLE(target_on="trial")`, or
        a fit with a later landmark than the other.
    other : FusionResults or PooledResults
        The fit that may be biased. It must estimate the same effect from the same design, and may
        use any estimator.
    max_bias : float or list of float, optional
        The largest absolute bias that the other fit's effect may have, in the units of the effect.
        By default it is a grid from 0 to the bound at which the other fit hardly helps.
    alpha : float, default 0.05
        The significance level. Confidence intervals have the level 1 − alpha.

    Returns
    -------
    Borrowed
        A printable object with `table`, `difference`, `breakdown` and a `plot` method.

    Raises
    ------
    FusionError
        If the fits differ in their data or their estimand, or a bound is negative.

    Examples
    --------
    >>> import surrofuse as sf
    >>> rct, obs = sf.simulation.synthetic_kidney_study(1, n_rct=300, n_obs=2000, follow_trial=True)
    >>> rct.loc[100:, "gfr5"] = None  # only the first third have been followed
    >>> design = sf.FusionDesign(rct, obs, treatment="treated", surrogates="proteinuria_change")
    >>> model = {"outcome": "gfr5 ~ gfr0 + proteinuria_change", "propensity": 0.5}
    >>> own, fused = (sf.TMLE(design, target_on=on, **model).fit() for on in ("trial", "obs"))
    >>> sf.borrow(own, fused, max_bias=[0, 1, 5]).table.round(2)
              weight  estimate    se  ci_lower  ci_upper
    max_bias
    0.0         0.91      6.54  0.93      4.71      8.38
    1.0         0.84      7.02  0.95      4.61      9.43
    5.0         0.27     10.89  2.02      6.13     15.64
    """
    for name, fit in (("trusted", trusted), ("other", other)):
        if not isinstance(fit, Results):
            raise FusionError(
                f"{name} is a {type(fit).__name__}. Pass a result of fit() or pool(): borrow() "
                "needs each row's influence on both estimates."
            )
    return Borrowed(trusted, other, max_bias, alpha)
