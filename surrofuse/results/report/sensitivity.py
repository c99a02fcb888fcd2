"""Write a report's sensitivity analysis: two sentences on tipping points, and a table of shifts.

The analysis supposes that the outcome in the trial's treated arm differs from what the
observational study predicts, while the control arm is as predicted. The difference is a shift on
the scale of the outcome model's link. For example, under the logit link a shift δ multiplies the
odds by exp(δ). A tipping point is the shift at which the estimate, or a limit of its confidence
interval (CI), becomes zero.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from surrofuse.arrays import Array
from surrofuse.display.document import DocumentItem
from surrofuse.display.numbers import (
    INTERVAL_FORMAT,
    format_confidence_level,
    format_effect_cells,
    format_heading,
    format_to_spread,
)
from surrofuse.display.tables import Page, Table
from surrofuse.effects.sensitivity import (
    default_max_shift,
    describe_shift_unit,
    sensitivity_table,
    shift_link,
)
from surrofuse.effects.tipping import tipping_points
from surrofuse.problem.problem import Problem
from surrofuse.results.report.estimates import Findings
from surrofuse.results.summary.estimand import Estimand

RATIO_NAMES = {"logit": "Odds ratio", "log": "Ratio of means"}
"""Under these links, a shift δ is shown as the ratio exp(δ)."""

ROUND_RATIOS = (
    (1.02, 1.05),
    (1.05, 1.1),
    (1.1, 1.25),
    (1.25, 1.5),
    (1.5, 2),
    (2, 3),
    (2, 5),
    (3, 10),
)
"""The choices for the table's two ratios above 1, from the narrowest range to the widest."""


def sensitivity_section(findings: Findings) -> Iterator[DocumentItem]:
    """Yield the paragraph on tipping points, and the table of the effect under five shifts."""
    fits = findings.fits
    # The table should extend this far, which takes the estimate about two SEs past zero.
    reach = default_max_shift(fits)
    if _is_shown_as_ratio(fits.problem):
        shifts = _round_log_ratios(reach)
    else:
        shifts = _round_differences(reach)

    effects = sensitivity_table(fits, treated=shifts, control=0, alpha=findings.alpha)
    effects = effects.set_index("treated")
    yield _describe_tipping_points(findings, effects)
    yield _shifts_page(findings, shifts, effects)


def _is_shown_as_ratio(problem: Problem) -> bool:
    return shift_link(problem) in RATIO_NAMES


def _shifts_odds(problem: Problem) -> bool:
    return shift_link(problem) == "logit"


def _round_log_ratios(reach: float) -> Array:
    """Return the logs of five round ratios around 1. They extend to `reach` if any choice does."""
    wide_enough = [pair for pair in ROUND_RATIOS if np.log(pair[1]) >= reach]
    small, large = wide_enough[0] if wide_enough else ROUND_RATIOS[-1]
    return np.log([round(1 / large, 2), round(1 / small, 2), 1, small, large])


def _round_differences(reach: float) -> Array:
    """Return five evenly spaced shifts around 0, of which the largest is at least `reach`.

    Their spacing is half of `reach`, rounded up to one significant digit.
    """
    power_of_ten = 10 ** np.floor(np.log10(reach / 2))
    leading_digit = np.ceil(reach / 2 / power_of_ten)
    return np.arange(-2, 3) * leading_digit * power_of_ten


def _tipping_points_in_table(findings: Findings, effects: pd.DataFrame) -> tuple[float, float]:
    """Return the shifts at which the CI's limit nearer to zero, and the estimate, become zero.

    `effects` is the table, indexed by shift. The report's sentences describe only the range of
    that table, so a tipping point outside the range is returned as NaN.
    """
    nearer_limit = "ci_lower" if findings.effect["estimate"] > 0 else "ci_upper"
    columns = [nearer_limit, "estimate"]
    points = tipping_points(findings.fits, findings.alpha, ["treated"], columns).loc["treated"]
    # The row of a shift is NaN if that shift is impossible or too large to compute.
    computed_shifts = effects.dropna().index
    points = points.where(points.between(computed_shifts.min(), computed_shifts.max()))
    return points[nearer_limit], points["estimate"]


def _describe_tipping_points(findings: Findings, effects: pd.DataFrame) -> str:
    """Say which shift would change the CI's conclusion, and which would make the estimate zero."""
    problem = findings.fits.problem
    interval_shift, estimate_shift = _tipping_points_in_table(findings, effects)
    includes_zero = findings.effect["ci_lower"] <= 0 <= findings.effect["ci_upper"]
    verb_now = "include" if includes_zero else "exclude"
    verb_tipped = "exclude" if includes_zero else "include"
    interval = f"{format_confidence_level(findings.alpha)} CI"
    subject = f"the {_name_shifted_quantity(problem, findings.estimand)}"

    if np.isfinite(interval_shift):
        first = (
            f"The {interval} would {verb_tipped} zero if {subject} were "
            f"{_describe_shift(problem, interval_shift)} the observational study predicts."
        )
        # The second sentence need not name the quantity again.
        subject = "they" if _shifts_odds(problem) else "it"
    else:
        first = f"The {interval} would still {verb_now} zero throughout the table below."

    if np.isfinite(estimate_shift):
        second = (
            f"The estimate itself would be zero if {subject} were "
            f"{_describe_shift(problem, estimate_shift)} the observational study predicts."
        )
    else:
        second = "The estimate itself would not reach zero in the range of the table."
    return f"{first} {second}"


def _describe_shift(problem: Problem, shift: float) -> str:
    """Word a shift as a comparison, such as "1.25 times what" or "0.30 lower than"."""
    if _is_shown_as_ratio(problem):
        ratio = np.exp(shift)
        # A ratio that is close to 1 needs more decimals to show how far it is from 1.
        spread = ratio * min(2 * abs(shift), 1)
        return f"{format_to_spread(ratio, spread)} times what"

    size = format_to_spread(abs(shift), spread=abs(shift))
    direction = "higher" if shift > 0 else "lower"
    if shift_link(problem) == "identity":
        return f"{size} {direction} than"
    return f"{size} {direction} on the {describe_shift_unit(problem)} than"


def _name_shifted_quantity(problem: Problem, estimand: Estimand) -> str:
    """Name what a shift changes, such as "odds of death in the drug arm of the trial"."""
    endpoint = estimand.endpoint
    if _shifts_odds(problem):
        quantity = _name_odds(estimand)
    elif endpoint is None:
        quantity = estimand.quantity
    else:
        quantity = f"risk of {estimand.outcome}"

    # Before the landmark the trial's own events are used, so there is no prediction to shift.
    if endpoint is not None and endpoint.landmark is not None:
        quantity += " after the landmark"
    return f"{quantity} in {estimand.arm_in_sentence(1)} of the trial"


def _name_odds(estimand: Estimand) -> str:
    """Name the odds that a shift on the logit scale multiplies."""
    if estimand.endpoint is not None and not estimand.endpoint.is_probability:
        # A restricted mean time is modelled as the share of the horizon that is lost to the event.
        return f"odds of the fraction of time lost to {estimand.outcome}"
    if estimand.is_named_by_comparison:
        # The outcome is worded as a comparison, such as "score > 3".
        return f"odds that {estimand.outcome}"
    return f"odds of {estimand.outcome}"


def _shifts_page(findings: Findings, shifts: Array, effects: pd.DataFrame) -> Page:
    """Format the table of `effects`, which has one row for each of the `shifts`."""
    problem = findings.fits.problem
    if _is_shown_as_ratio(problem):
        shift_heading = RATIO_NAMES[shift_link(problem)]
        shown_shifts = np.exp(shifts)
    else:
        shift_heading = f"Shift ({describe_shift_unit(problem)})"
        # Adding 0.0 turns a negative zero into a zero that prints without a sign.
        shown_shifts = shifts + 0.0

    rows = []
    for shift, (_, effect) in zip(shown_shifts, effects.iterrows(), strict=True):
        rows.append(
            [f"{shift:g}", *format_effect_cells(effect, findings.effect["se"], INTERVAL_FORMAT)]
        )
    effect_heading = format_heading("difference", findings.estimand.unit)
    header = [shift_heading, effect_heading, "SE", f"{format_confidence_level(findings.alpha)} CI"]
    return Page(
        "Sensitivity of the difference to departures from the main assumption",
        [Table(header, rows, "lrrr")],
        [_explain_table(problem, findings.estimand)],
    )


def _explain_table(problem: Problem, estimand: Estimand) -> str:
    """Return the note that says what each line of the table supposes."""
    if _shifts_odds(problem):
        departure = "are the stated ratio times"
    elif _is_shown_as_ratio(problem):
        departure = "is the stated ratio times"
    else:
        departure = "differs by the stated amount from"
    sentences = [
        f"Each row supposes that the {_name_shifted_quantity(problem, estimand)} {departure} what "
        "the observational study predicts for the same covariates and surrogates, while the other "
        "arm is as predicted."
    ]
    if not problem.options.direct_effect:
        sentences.append("Such a departure would be a direct effect of the treatment.")
    no_shift = 1 if _is_shown_as_ratio(problem) else 0
    sentences.append(f"The value {no_shift} corresponds to the main analysis.")
    return " ".join(sentences)
