"""The sections of `report`. Each yields what it has, and nothing if it does not apply."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module

import numpy as np

from surrofuse.arrays import ARMS
from surrofuse.design.baseline import describable
from surrofuse.design.baseline_table import BaselineTable
from surrofuse.design.studies import Studies
from surrofuse.diagnostics.fitted import Fitted
from surrofuse.display.check_plots import balance_plot
from surrofuse.display.document import Document, Item, Picture
from surrofuse.display.numbers import effect_cells, level, number, p_statement, p_value
from surrofuse.display.report import page_of
from surrofuse.display.tables import Page, Table
from surrofuse.effects.curve import estimate_curve
from surrofuse.effects.ratios import ratios
from surrofuse.effects.sensitivity import default_grid, shift_scale, shifted_effects
from surrofuse.errors import ARM_NAMES, ROW_NAMES, Doubt, FusionError, OverlapWarning, count
from surrofuse.fitting.sample import FOLLOWED
from surrofuse.inference.analysis import parameters_of
from surrofuse.inference.equation import PARAMETERS
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.results.check_words import check_notes
from surrofuse.results.curve_report import Curve
from surrofuse.results.flow import flow_table
from surrofuse.results.methods_words import methods_paragraph, quantity
from surrofuse.results.notes import assumption_notes, measure_name
from surrofuse.results.overlap_report import Overlap
from surrofuse.results.summary import follow_up_table, models_table
from surrofuse.results.tipping_words import tipping_sentence

CITATION = (
    "Wenjie Hu, Xiao-Hua Zhou and Peng Wu. Identification and estimation of treatment effects on "
    "long-term outcomes in clinical trials with external observational data. Statistica Sinica."
)


def manuscript(fits: Sequence[Fitted], doubts: Sequence[Doubt], alpha: float) -> Document:
    """A section that fails keeps what it had by then, and says why."""
    writer, sections = _Writer(fits, list(doubts), alpha), dict[str, list[Item]]()
    for heading, write in {
        "Result": writer.result,
        "Methods": writer.methods,
        "Participants": writer.participants,
        "Estimates": writer.estimates,
        "Effect over time": writer.curve,
        "Overlap": writer.overlap,
        "Check against the trial's own outcomes": writer.check,
        "Sensitivity analysis": writer.sensitivity,
        "Warnings": writer.warnings,
        "Software and citation": _software,
    }.items():
        try:
            for item in write():
                sections.setdefault(heading, []).append(item)
        except Exception as error:
            cause = error if isinstance(error, FusionError) else repr(error)
            sections.setdefault(heading, []).append(f"This part could not be completed: {cause}")
    return Document(f"Long-term effect on the {quantity(writer.problem)}", sections)


class _Writer:
    def __init__(self, fits: Sequence[Fitted], doubts: list[Doubt], alpha: float) -> None:
        self.fits, self.doubts, self.alpha = fits, doubts, alpha
        self.analyses, self.studies = [fit.analysis for fit in fits], fits[0].studies
        self.problem, self.interval = self.analyses[0].problem, f"{level(alpha)} interval"
        self.table = interval_table(parameters_of(self.analyses), alpha, "two-sided")

    def result(self) -> Iterator[Item]:
        (effect, _, interval), (treated, *_), (control, *_) = (
            effect_cells(row) for _, row in self.table.iterrows()
        )
        yield (
            f"The estimated {quantity(self.problem)} is {treated} in the arm "
            f"'{self.studies.arm_name(1)}' and {control} in the arm '{self.studies.arm_name(0)}', "
            f"a difference of {effect} ({self.interval} {interval}, "
            f"{p_statement(self.table.loc['ate', 'pvalue'])})."
        )
        if self.doubts:
            raised = count(len(self.doubts), "warning")
            yield (f"The fit raised {raised}. Read the section on them before using this result.")

    def methods(self) -> Iterator[Item]:
        yield methods_paragraph(self.fits, self.alpha)
        models, terms = models_table(self.analyses[0])
        yield Page("", [models], terms)
        yield " ".join(assumption_notes(self.problem))

    def participants(self) -> Iterator[Item]:
        yield Page("", [flow_table(self.fits[0])])
        sample, studies = self.problem.sample, _as_given(self.fits[0])
        page = page_of(BaselineTable(studies, describable(studies, sample.variables), sample.kept))
        early = ["Those who did not reach the landmark have no short-term outcome."]
        notes = [*page.notes, *early * (sample.at_risk is not None)]
        yield replace(page, title="Characteristics of those analysed", notes=notes)
        if sample.follow_up is not None:
            note = "Lost: left before that time. At risk: followed to it without an event."
            yield Page("Follow-up", [follow_up_table(self.problem)], [note])

    def estimates(self) -> Iterator[Item]:
        name = measure_name(self.problem).capitalize()
        labels = {f"mean_{ARM_NAMES[arm]}": f"{name}, {self.studies.arm_name(arm)}" for arm in ARMS}
        rows = [[label, *effect_cells(self.table.loc[key]), ""] for key, label in labels.items()]
        rows.append(
            [
                "Difference",
                *effect_cells(self.table.loc["ate"]),
                p_value(self.table.loc["ate", "pvalue"]),
            ]
        )
        notes = []
        try:
            for label, ratio in ratios(self.analyses, self.alpha).items():
                estimate, _, interval = effect_cells({**ratio, "se": 0})
                rows.append([label, estimate, "", interval, p_value(ratio["pvalue"])])
        except FusionError as error:
            notes.append(str(error))
        if rows[-1][0] == "Hazard ratio":
            notes.append(
                "The hazard ratio is that of the cumulative hazards at the horizon. It is the "
                "usual one only if the hazards are proportional, and with competing events it is "
                "the subdistribution's."
            )
        if len(self.fits) > 1:
            share = parameters_of(self.analyses).missing_information[0]
            notes.append(
                f"The missing values held {share:.1%} of the information about the difference."
            )
        table = Table(["", "Estimate", "SE", self.interval, "P"], rows, "lrrrr")
        yield Page(f"Estimated {quantity(self.problem)}", [table], notes)

    def curve(self) -> Iterator[Item]:
        if self.problem.options.endpoint is None:
            return
        found = estimate_curve(self.analyses, None)
        self.doubts += [doubt for doubt in found.doubts if doubt not in self.doubts]
        curve = Curve(self.fits[0], replace(found, doubts=[]), self.alpha)
        rows = [
            [
                f"{time:g}",
                *(number(row[name], se=row["se"]) for name in PARAMETERS[1:]),
                *effect_cells(row)[::2],
            ]
            for time, row in curve.table.iterrows()
        ]
        header = ["Time", *map(self.studies.arm_name, ARMS), "Difference", self.interval]
        title = f"Estimated {measure_name(self.problem)} over time"
        yield Page(title, [Table(header, rows, "lrrrr")], page_of(curve).notes[1:])
        caption = (
            f"{title}, and the difference between the arms. The band holds the difference at all "
            "the times at once."
        )
        yield Picture.of(curve.plot, (6.5, 6.6), caption)

    def overlap(self) -> Iterator[Item]:
        report = Overlap(self.analyses, any(d.category is OverlapWarning for d in self.doubts))
        other = ROW_NAMES[self.problem.informant]
        yield f"The {other} rows are weighted to resemble the trial's. {report.verdict}"
        rows = [
            [
                self.studies.arm_name(int(arm == "treated")),
                f"{row['rows']:,.0f}",
                f"{row['ess']:,.0f}",
                f"{row['largest_share']:.1%}",
            ]
            for (arm, source), row in report.weights.iterrows()
            if source != "trial"
        ]
        header = ["For the trial's arm", "Rows", "Effective sample size", "Largest weight"]
        yield Page(f"Weights of the {other} rows", [Table(header, rows, "lrrr")])
        balance = report.balance.rename(
            {ARM_NAMES[a]: self.studies.arm_name(a) for a in ARMS}, level="arm"
        )
        caption = "Balance before and after weighting. Differences within the grey band are small."
        size = 6.5, 1.3 + 0.22 * min(len(balance), 30)
        yield Picture.of(partial(balance_plot, balance, other), size, caption)

    def check(self) -> Iterator[Item]:
        yield from check_notes(self.fits, self.alpha)
        if isinstance(self.fits[0].check, Estimates):
            yield (
                "This check is weak: it can reveal a biased observational study, but cannot show "
                "that one is sound."
            )

    def sensitivity(self) -> Iterator[Item]:
        if self.problem.informant == FOLLOWED:
            return
        yield tipping_sentence(self.analyses, self.alpha)
        reach = float(f"{default_grid(self.analyses)[-1] / 2:.1g}")
        table = shifted_effects(self.analyses, reach * np.arange(-2, 3), 0, self.alpha)
        rows = [[f"{row['treated'] + 0:g}", *effect_cells(row)] for _, row in table.iterrows()]
        what = "outcome" if self.problem.options.endpoint is None else "chance of the event"
        header = [f"Shift ({shift_scale(self.analyses[0])})", "Difference", "SE", self.interval]
        note = (
            f"A shift supposes that the {what} in the trial's arm '{self.studies.arm_name(1)}' "
            "is so much higher than the observational study predicts. At 0 the assumption holds."
        )
        yield Page(
            "The difference if the main assumption fails", [Table(header, rows, "lrrr")], [note]
        )

    def warnings(self) -> Iterator[Item]:
        yield from [str(doubt.anonymous()) for doubt in self.doubts] or ["None was raised."]


def _as_given(fit: Fitted) -> Studies:
    """The frames with any imputed values blank again."""
    frames = {source: frame.copy(deep=False) for source, frame in fit.studies.frames.items()}
    for (source, name), filled in fit.imputed.cells.items() if fit.imputed else ():
        frames[source][name] = frames[source][name].mask(filled).array
    return replace(fit.studies, frames=frames)


def _software() -> Iterator[Item]:
    names = "surrofuse", "numpy", "scipy", "pandas", "statsmodels", "patsy"
    versions = ", ".join(f"{name} {import_module(name).__version__}" for name in names)
    yield f"The analysis used {versions}, on Python {platform.python_version()}."
    yield f"The method: {CITATION}"
