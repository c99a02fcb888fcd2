"""The sections of `report`. Each yields what it has, and nothing if it does not apply."""

import platform
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib import import_module

import pandas as pd

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.result_warnings import doubts_about
from surrofuse.display.document import Document, Item, Picture
from surrofuse.display.effect_plots import comparison_plot
from surrofuse.display.numbers import heading, round_times
from surrofuse.display.tables import Page
from surrofuse.effects.curve import estimate_curve, report_times
from surrofuse.effects.stacks import Stacks
from surrofuse.errors import FusionError, OverlapWarning, count, in_words
from surrofuse.inference.wald import interval_table
from surrofuse.parallel import with_progress
from surrofuse.results.report.checks import check_section, overlap_section
from surrofuse.results.report.estimates import Findings
from surrofuse.results.report.methods import methods
from surrofuse.results.report.sensitivity import sensitivity_section
from surrofuse.results.summary.flow_tables import flow_table, follow_up_table, table_one
from surrofuse.results.summary.models_table import models_table, terms_left_out
from surrofuse.results.summary.record import Record
from surrofuse.results.views.base import section_of
from surrofuse.results.views.curve import Curve
from surrofuse.results.views.overlap import Overlap, grade_of

CITATION = (
    "Wenjie Hu, Xiao-Hua Zhou and Peng Wu. Identification and estimation of treatment effects on "
    "long-term outcomes in clinical trials with external observational data. Statistica Sinica."
)
CONCERNS = {
    "AssumptionWarning": "the trial's own outcomes contradict the observational study's prediction",
    "OverlapWarning": "the estimate may rest on extrapolation or on few observations",
    "SeparationWarning": "a model had complete or quasi-complete separation",
    "ConvergenceWarning": "a computation did not converge",
    "InputWarning": "the data may not be what the analysis takes them for",
    "OutcomeWarning": "the outcome may not suit its model",
    "InferenceWarning": "the standard errors are in doubt",
}
LAST = ("Warnings", "Software and citation", "Appendix: the models")
"""The sections that follow any of `also`."""
Sections = dict[str, tuple[Item, ...]]
Write = Callable[[], Iterable[Item]]


def written(parts: Mapping[str, Write], progress: bool | None) -> Sections:
    """Write each section. One that fails keeps what it had by then, and says why."""
    sections = Sections()
    for name in with_progress(list(parts), "Report", progress):
        items: list[Item] = []
        try:
            for item in parts[name]():
                items.append(item)
        except Exception as error:
            cause = error if isinstance(error, FusionError) else repr(error)
            items.append(f"This part could not be completed: {cause}")
        if items:
            sections[name] = tuple(items)
    return sections


def manuscript(title: str, own: Sections, added: Sections, appendices: Sections) -> Document:
    """Put the added sections before the fit's last few, and the added appendices at the end."""
    first = {name: items for name, items in own.items() if name not in LAST}
    last = {name: own[name] for name in LAST}
    return Document(title, first | added | last | appendices)


def _seeds_were(seeds: Sequence[str]) -> str:
    return f"random {'seed was' if len(seeds) == 1 else 'seeds were'} {in_words(seeds)}"


class Writer:
    """Writes of one result. `endpoint` is what to call its outcome."""

    def __init__(self, fits: FitSet, alpha: float, endpoint: str | None) -> None:
        # The sections share one set of stacks. The sensitivity analysis alone has four variants.
        self.fits = Stacks.of(fits, variants=4)
        self.doubts = doubts_about(fits)
        self.alpha = alpha
        self.record = Record(fits)
        if endpoint is not None:
            self.record.estimand = replace(self.record.estimand, outcome=endpoint)
        self.findings = Findings(self.fits, self.record, alpha)

    @property
    def parts(self) -> dict[str, Write]:
        """What writes each section of a whole report."""
        return {
            "Result": self.result,
            "Methods": self.methods,
            "Participants": self.participants,
            "Estimates": lambda: [self.findings.page()],
            "Effect over time": self.curve,
            "Overlap": lambda: overlap_section(self.overlap, self.record) if self.overlap else (),
            "Check against the trial's own outcomes": partial(
                check_section, self.fits, self.record, self.alpha
            ),
            "Sensitivity analysis": self.sensitivity,
            LAST[0]: lambda: self.warnings() if self.doubts else ["The main analysis raised none."],
            LAST[1]: self.software,
            LAST[2]: self.appendix,
        }

    def as_addition(self, first: "Writer") -> Iterator[Item]:
        """One section, for a fit that is not the report's own. It repeats few of the `first`'s."""
        main, headline = first.record.estimand, first.findings.table.loc["ate"]
        about = self.record.estimand = self.record.estimand.worded_as(main)
        said = {text for paragraph in methods(first.record, first.alpha) for text in paragraph}
        data, estimator, assumed, inference = methods(self.record, self.alpha)
        own = [text for text in (*data[1:], *inference) if text not in said]
        if unlike := about.unlike(main):
            own.append(f"Unlike the main analysis, it was done {in_words(unlike)}.")
        if main.endpoint and main.endpoint.landmark and not getattr(about.endpoint, "landmark", 1):
            own.append("Unlike the main analysis, it had no landmark.")
        if about.seeds not in ((), main.seeds):
            own.append(f"Its {_seeds_were(about.seeds)}.")
        yield " ".join([data[0], *estimator, *assumed, *own])
        yield from self.result(warnings_at="listed below")
        yield self.findings.page()
        rows = {"This analysis": self.findings.table.loc["ate"]}
        same = ("quantity", "arms", "population")
        if all(getattr(about, name) == getattr(main, name) for name in same):
            rows = {"Main analysis": headline} | rows
        if (alone := self.findings.alone) is not None:
            rows["Trial only"] = interval_table(alone.estimates, self.alpha).loc["ate"]
        index = pd.MultiIndex.from_product([[""], rows], names=["estimator", "endpoint"])
        frame, what = (
            pd.DataFrame(list(rows.values()), index),
            f"difference in the {about.quantity}",
        )
        caption = f"The {what}, {about.contrast}."
        draw = partial(
            comparison_plot, frame, self.alpha, heading(f"difference in {about.measure}")
        )
        yield Picture.of(draw, (6.5, 1.1 + 0.35 * len(rows)), caption)
        yield from self.warnings()

    @cached_property
    def overlap(self) -> Overlap | None:
        """None where no row is weighted: every trial row that could has its own outcome."""
        if self.record.uses_complete_trial_outcomes:
            return None
        if not self.record.variables:
            return None
        return Overlap(self.fits, any(d.category is OverlapWarning for d in self.doubts))

    def result(self, warnings_at: str = "listed under Warnings") -> Iterator[Item]:
        """The estimate, and at once any reason to distrust it."""
        yield " ".join(self.findings.sentences())
        concerns = list(dict.fromkeys(CONCERNS[doubt.category.__name__] for doubt in self.doubts))
        if concerns:
            yield (
                f"Caution: {in_words(concerns)}. The analysis raised "
                f"{count(len(self.doubts), 'warning')}, {warnings_at}."
            )
        if self.overlap is not None and grade_of(self.overlap) == "poor":
            yield "Overlap was poor, so the estimate relies on the outcome model's extrapolation."

    def methods(self) -> Iterator[Item]:
        """The fit's own, and what else the report shows."""
        *paragraphs, last = methods(self.record, self.alpha)
        if self.findings.alone is not None:
            adjustment = self.findings.alone_adjustment
            last.append(f"For comparison we give the {adjustment} estimate from the trial alone.")
        if not self.record.targets_trial:
            last.append(
                "In a sensitivity analysis we let the outcome in the trial's arm "
                f"'{self.record.estimand.arm(1)}' depart from its prediction."
            )
        return map(" ".join, [*paragraphs, last])

    def participants(self) -> Iterator[Item]:
        """The flow, Table 1 and any follow-up."""
        record, about = self.record, self.record.estimand
        known = "The outcome is known after an event by the horizon, or follow-up to it."
        yield Page("", [flow_table(record)], [known] if about.endpoint else [])
        yield table_one(record)
        if about.endpoint is not None:
            note = (
                "Events and censoring are counted within each period. At risk: followed to its end "
                "without an event. The counts are unweighted."
            )
            table = follow_up_table(record, about.arm, about.wording.time_axis)
            yield Page("Follow-up", [table], [note])

    def curve(self) -> Iterator[Item]:
        """A censored outcome at round times."""
        if (about := self.record.estimand).endpoint is not None:
            times = report_times(self.record.problem, about.wording.year)
            found = estimate_curve(self.fits, times)
            yield from section_of(
                Curve(self.fits, found, self.alpha, self.doubts), about, self.alpha
            )
            if skipped := sorted(
                {*round_times(about.endpoint.horizon, about.wording.year)} - {*times, 0}
            ):
                when = in_words([*map(about.wording.time, skipped)], "or")
                yield f"There is no estimate at {when}, since an arm had no event by then."

    def sensitivity(self) -> Iterable[Item]:
        """The trial's own outcomes assume nothing of the observational study, so have none."""
        return () if self.record.targets_trial else sensitivity_section(self.findings)

    def warnings(self) -> Iterator[Item]:
        """Each in full, without the labels of any rows."""
        return (str(doubt.anonymous()) for doubt in self.doubts)

    def software(self) -> Iterator[Item]:
        """The versions, any seed, and the citation."""
        names = "surrofuse", "numpy", "scipy", "pandas", "statsmodels", "patsy"
        versions = in_words([f"{name} {import_module(name).__version__}" for name in names])
        seed = f" The {_seeds_were(seeds)}." if (seeds := self.record.estimand.seeds) else ""
        yield f"The analysis used {versions}, on Python {platform.python_version()}.{seed}"
        yield f"The method: {CITATION}"
        if "targeting" in self.record.models:
            yield "The targeted form is surrofuse's own addition, and is not in that paper."

    def appendix(self) -> Iterator[Item]:
        """Each model's formula, in the columns' own names."""
        table, notes = models_table(self.record, for_report=True)
        labels, names = self.record.studies.wording.labels, self.record.variables
        if key := [f"{name} is {labels[name]}" for name in names if name in labels]:
            notes.append(f"In the formulas, {'; '.join(key)}.")
        if any(len(model.rows) == 2 for model in self.record.models.values()):
            notes.append(
                "Two counts are for the arms '{}' and '{}'.".format(*self.record.estimand.arms)
            )
        if self.record.targets_trial:
            notes.append("The score is the outcome model's linear predictor, standardised.")
        yield Page("The models, in R's notation", [table], [*notes, *terms_left_out(self.record)])
