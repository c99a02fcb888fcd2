"""Borrow precision from a fit that may be biased, under a bound on its bias."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, known_keywords
from surrofuse.display.document import Item, Picture
from surrofuse.display.effect_plots import borrowing_plot
from surrofuse.display.numbers import (
    TO,
    effect_cells,
    heading,
    level,
    p_statement,
    rounded,
    typical,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.borrowing import Borrower, read_bounds
from surrofuse.effects.borrowing_covariance import paired
from surrofuse.errors import AssumptionWarning, FusionError
from surrofuse.inference.wald import interval_table
from surrofuse.results.base import Results, doubts_of, fits_of
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.views.base import Addition, how_unlike

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Borrowed(Addition):
    """What `borrow` returns. It prints, and has `as_text`, `as_html` and `as_latex`.

    Attributes
    ----------
    table : DataFrame
        Indexed by `max_bias`, with the `weight` on the other fit, the `estimate`, its `se`, and
        `ci_lower` and `ci_upper`, which allow for the bias too.
    difference : Series
        The other fit's effect less the trusted one's: `estimate`, `se`, `ci_lower`, `ci_upper` and
        `pvalue`. It estimates the bias.
    breakdown : float
        The least bound at which the interval contains zero: 0 if it does at once, and infinite if
        it never does.
    """

    def __init__(self, trusted: Results, other: Results, max_bias: Any, alpha: float) -> None:
        pair = paired(fits_of(trusted), fits_of(other))
        self._borrower = borrower = Borrower(pair, between("alpha", alpha, 0, 1))
        self.table = borrower.table(
            borrower.default_bounds() if max_bias is None else read_bounds(max_bias)
        )
        self._alpha = alpha
        gap = interval_table(pair.linear([-1, 1], ["difference"]), alpha, "two-sided")
        self.difference, self.breakdown = gap.loc["difference"], borrower.breakdown()

        names = [fits_of(each).first.equation.name for each in (trusted, other)]
        labels = [f"Trusted: {names[0]}", f"Other: {names[1]}", "Other - trusted"]
        effects = pd.concat([interval_table(pair, alpha), gap])
        header = ["Effect", "SE", f"{level(alpha)} interval"]
        self._about = [Estimand.of(fits_of(each)) for each in (trusted, other)]
        self._effects, self._table, self._breakdown = effects, self.table.copy(), self.breakdown
        fits, bounds = self._rows(labels, "[{}, {}]")
        tables = [
            Table(["Fit", *header], fits, "lrrr"),
            Table(["Largest bias", "Weight on other", *header], bounds, "lrrrr"),
        ]
        notes = [
            *self._notes(),
            *(f"The trusted fit raised {doubt}" for doubt in doubts_of(trusted)),
        ]
        notes += [
            f"The other fit raised {d}"
            for d in doubts_of(other)
            if d.category is not AssumptionWarning
        ]
        title = f"Effect on {fits_of(trusted).problem.endpoint_name}, by bound on the bias"
        super().__init__(title, tables, notes)

    def _rows(self, labels: list[str], form: str) -> tuple[list[list[str]], list[list[str]]]:
        se = typical(self._table["se"])
        fits = [
            [name, *effect_cells(row, se, form)]
            for name, (_, row) in zip(labels, self._effects.iterrows(), strict=True)
        ]
        bounds = [
            [f"{bound:g}", f"{row['weight']:.2f}", *effect_cells(row, se, form)]
            for bound, row in self._table.iterrows()
        ]
        return fits, bounds

    def _section(self, main: Estimand) -> Iterator[Item]:
        trusted, other = (each.worded_as(main) for each in self._about)
        first, second = trusted.estimator, other.estimator
        if trusted.endpoint and other.endpoint and trusted.endpoint != other.endpoint:
            first, second = (
                f"{each.estimator} with "
                + (
                    f"a landmark at {each.wording.time(at)}"
                    if (at := end.landmark)
                    else "no landmark"
                )
                for each, end in ((trusted, trusted.endpoint), (other, other.endpoint))
            )
        yield (
            f"We combined two estimates of the difference in the {trusted.quantity} "
            f"({trusted.contrast}). The first, by {first}{how_unlike(trusted, main)}, was taken "
            f"to be unbiased. The bias of the second, by {second}{how_unlike(other, main)}, was "
            "taken to be at most a given bound. Their weights give the shortest confidence "
            "interval that covers for every bias up to that bound (the method of Armstrong and "
            "Kolesár)."
        )
        fits, bounds = self._rows(["First (trusted)", "Second", "Second minus first"], TO)
        header = ["Difference", "SE", f"{level(self._alpha)} CI"]
        tables = [
            Table(["Estimate", *header], fits, "lrrr"),
            Table(["Largest bias", "Weight on the second", *header], bounds, "lrrrr"),
        ]
        notes = list(self._notes())
        title = f"Difference in the {trusted.quantity}, by the bound on the bias"
        yield Page(title, tables, notes)
        yield Picture.of(self.plot, (6.5, 4.2), f"{title}.")

    @known_keywords
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the interval against the bound. It needs matplotlib.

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
        borrower, given = self._borrower, self._table.index[np.isfinite(self._table.index)]
        end = given.max() if len(given) > 1 else max([borrower.default_bounds()[-1], *given])
        curve, trusted = (borrower.table(b) for b in (np.linspace(0, end, 61), np.array([np.inf])))
        marks, about = (self._breakdown, self._least_bias), self._about[0]
        effect = heading(f"difference in {about.measure}", about.unit)
        return borrowing_plot(curve, trusted.iloc[0], *marks, borrower.alpha, effect, ax)

    @property
    def _least_bias(self) -> float:
        gap = self._effects.iloc[-1]
        return max(gap["ci_lower"], -gap["ci_upper"], 0)

    def _notes(self) -> Iterator[str]:
        se = typical(self._table["se"])
        if self._table.index[0] < self._least_bias:
            yield (
                f"The two fits contradict any bound under {rounded(self._least_bias, se)} "
                f"({p_statement(self._effects['pvalue'].iloc[-1])} for no bias). Do not use "
                "those rows."
            )
        yield (
            "Each interval covers the effect if the trusted fit is unbiased and the other's bias "
            "is at most that bound. The bound must come from what is known of the studies, and not "
            "from this table."
        )
        if self._breakdown == 0:
            yield "The interval contains zero even with no bias."
        elif self._breakdown == np.inf:
            yield "The interval excludes zero at every bound."
        else:
            yield f"The interval first contains zero at a bound of {rounded(self._breakdown, se)}."


@known_keywords
def borrow(trusted: Results, other: Results, max_bias: Any = None, alpha: float = 0.05) -> Borrowed:
    """Combine an unbiased fit with a more precise one whose bias is bounded.

    The interval is the shortest that covers for every bias up to the bound (Armstrong and Kolesár,
    2021), and is never longer than the trusted fit's. Testing first and then pooling has no such
    guarantee.

    Parameters
    ----------
    trusted, other : results of `fit` or `pool`
        Two fits of one effect on one design, by any estimators. Usually the first is
        `TMLE(target_on="trial")`, or has a later landmark.
    max_bias : float or list of float, optional
        The largest bias of the other fit's effect, in its units. By default a grid, from 0 to where
        borrowing has stopped helping.
    alpha : float, default 0.05

    Returns
    -------
    Borrowed
        It prints, and has `table`, `difference`, `breakdown` and `plot`.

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
