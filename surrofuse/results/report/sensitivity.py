"""A report's sensitivity analysis: two sentences, and a table of round shifts."""

from collections.abc import Iterator

import numpy as np

from surrofuse.display.document import Item
from surrofuse.display.numbers import TO, effect_cells, heading, level, rounded
from surrofuse.display.tables import Page, Table
from surrofuse.effects.sensitivity import shift_link, shift_reach, shift_scale, shifted_effects
from surrofuse.effects.tipping import tipping_points
from surrofuse.results.report.estimates import Findings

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


def sensitivity_section(findings: Findings) -> Iterator[Item]:
    """How far the assumption would have to fail in the treated arm to change the conclusion."""
    fits = findings.fits
    about = findings.about
    link = shift_link(fits.problem)
    scale = shift_scale(fits.problem)
    is_ratio = link in ("logit", "log")
    is_odds = link == "logit"
    reach = shift_reach(fits)
    if is_ratio:
        pair = next((pair for pair in ROUND_RATIOS if np.log(pair[1]) >= reach), ROUND_RATIOS[-1])
        shifts = np.log([round(1 / pair[1], 2), round(1 / pair[0], 2), 1, *pair])
    else:
        power = 10 ** np.floor(np.log10(reach / 2))
        shifts = np.arange(-2, 3) * np.ceil(reach / 2 / power) * power
    table = shifted_effects(fits, shifts, 0, findings.alpha).set_index("treated")
    effect = findings.table.loc["ate"]
    excludes = not effect["ci_lower"] <= 0 <= effect["ci_upper"]
    near = "ci_lower" if effect["estimate"] > 0 else "ci_upper"
    points = tipping_points(fits, findings.alpha).loc["treated", [near, "estimate"]]
    # The sentences describe the table, so they leave out a tipping point beyond its range.
    computed = table.dropna().index
    roots = points.where(points.between(computed.min(), computed.max())).to_numpy()

    what = _what_shifts(findings, is_odds)
    predicted = "the observational study predicts"

    def size(shift: float) -> str:
        if is_ratio:
            return f"{rounded(np.exp(shift), np.exp(shift) * min(2 * abs(shift), 1))} times what"
        on = "" if link == "identity" else f" on the {scale}"
        return f"{rounded(abs(shift), abs(shift))} {'higher' if shift > 0 else 'lower'}{on} than"

    goal = f"{level(findings.alpha)} CI would {'include' if excludes else 'exclude'} zero"
    if about.endpoint is not None and about.endpoint.landmark is not None:
        what += " after the landmark"
    subject = f"the {what} in the trial's arm '{about.arm(1)}'"
    still = "exclude" if excludes else "include"
    first = f"The {level(findings.alpha)} CI would still {still} zero throughout the table below."
    if np.isfinite(roots[0]):
        first = f"The {goal} if {subject} were {size(roots[0])} {predicted}."
        subject = "they" if is_odds else "it"
    second = "The estimate itself would not reach zero in the range of the table."
    if np.isfinite(roots[1]):
        second = (
            f"The estimate itself would be zero if {subject} were {size(roots[1])} {predicted}."
        )
    yield f"{first} {second}"

    shown = np.exp(shifts) if is_ratio else shifts + 0.0
    rows = [
        [f"{value:g}", *effect_cells(row, effect["se"], TO)]
        for value, (_, row) in zip(shown, table.iterrows(), strict=True)
    ]
    name = {"logit": "Odds ratio", "log": "Ratio of means"}.get(link, f"Shift ({scale})")
    direct = "" if findings.record.problem.options.direct_effect else " That is a direct effect."
    note = (
        f"Each line supposes that the {what} in the "
        f"trial's arm '{about.arm(1)}' differ{'' if is_odds else 's'} by that much "
        f"from what {predicted} for the same covariates and surrogates, while the other arm is as "
        f"predicted.{direct} At {1 if is_ratio else 0} the assumption holds."
    )
    header = [name, heading("difference", about.unit), "SE", f"{level(findings.alpha)} CI"]
    yield Page("The difference if the main assumption fails", [Table(header, rows, "lrrr")], [note])


def _what_shifts(findings: Findings, is_odds: bool) -> str:
    about = findings.about
    if not is_odds:
        return about.quantity if about.endpoint is None else f"risk of {about.outcome}"
    if about.endpoint is not None and not about.endpoint.is_chance:
        return f"odds of the fraction of time lost to {about.outcome}"
    return f"odds {'that' if about.is_statement else 'of'} {about.outcome}"
