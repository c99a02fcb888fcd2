"""List the sections of a report, and write those that have no file of their own.

A section is a sequence of items: paragraphs, tables (`Page`) and figures (`Picture`). A section
that does not apply to a fit yields no items, and is left out of the report.

The facts about the fit come from its `FitRecord`, and the words for its effect from the record's
`Estimand`. A `Doubt` is a warning that the fit raised. A fit "targets the trial" if it was made
with `target_on="trial"`, so that the trial's observed outcomes correct the outcome model.
"""

from __future__ import annotations

import platform
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.result_warnings import collect_result_doubts
from surrofuse.display.document import DocumentItem
from surrofuse.display.numbers import choose_round_times
from surrofuse.display.tables import Page
from surrofuse.effects.curve import choose_report_times, estimate_curve
from surrofuse.effects.outcome_scale import outcome_scale
from surrofuse.effects.stacks import StackedFits
from surrofuse.errors import AssumptionWarning, OverlapWarning, join_words
from surrofuse.results.report.checks import (
    describe_suggestive_gap,
    overlap_section,
    trial_check_section,
)
from surrofuse.results.report.estimates import Findings
from surrofuse.results.report.flow import flow_page
from surrofuse.results.report.limitations import (
    describe_normalization,
    state_limitations,
    summarise_concerns,
)
from surrofuse.results.report.methods import describe_methods
from surrofuse.results.report.sensitivity import sensitivity_section
from surrofuse.results.report.surrogates import surrogates_section
from surrofuse.results.summary.flow_tables import follow_up_table, table_one
from surrofuse.results.summary.models_table import cox_without_terms_notes, models_table
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.views.base import Caveats, addition_caveats, addition_section
from surrofuse.results.views.curve import Curve
from surrofuse.results.views.overlap import Overlap, overlap_grade

CITATION = (
    "Wenjie Hu, Xiao-Hua Zhou and Peng Wu. Identification and estimation of treatment effects on "
    "long-term outcomes in clinical trials with external observational data. Statistica Sinica."
)

SURROGATES = "Evidence on the surrogates"
LIMITATIONS = "Limitations"
SOFTWARE = "Software and citation"
MODELS_APPENDIX = "Appendix: the models"
WARNINGS_APPENDIX = "Appendix: messages from the software"
CLOSING_HEADINGS = (LIMITATIONS, SOFTWARE, MODELS_APPENDIX)
"""These sections come after any that the user adds with `also`."""

Write = Callable[[], Iterable[DocumentItem]]
"""A function that writes one section."""


class SectionWriter:
    """Build the report sections for one result.

    `endpoint` is the user's name for the outcome, or None for the default name.
    """

    def __init__(self, fits: FitSet, alpha: float, endpoint: str | None) -> None:
        # Stacks let many imputations be refitted together. They pay off only if each fit is varied
        # several times, so the sections share them. The sensitivity table alone has four variants.
        self.fits = StackedFits.wrap(fits, n_variants=4)
        self.doubts = collect_result_doubts(fits)
        self.alpha = alpha
        self.record = FitRecord(fits)
        if endpoint is not None:
            # Without this, the mean of a logarithm would be presented as the outcome's own mean.
            is_logged = outcome_scale(fits.problem).is_logged
            if is_logged and not re.search(r"\b(log|ln\b)", endpoint, re.IGNORECASE):
                endpoint = f"log-transformed {endpoint}"
            self.record.estimand = replace(self.record.estimand, outcome=endpoint)
        self.findings = Findings(self.fits, self.record, alpha)
        self._curve_caveats: list[Caveats] = []

    @property
    def sections(self) -> dict[str, Write]:
        """The function that writes each section of a full report, by heading and in order."""
        return {
            "Result": self.write_result,
            "Methods": self.write_methods,
            "Participants": self.write_participants,
            "Estimates": self.write_estimates,
            "Effect over time": self.write_curve,
            SURROGATES: self.write_surrogates,
            "Overlap": self.write_overlap,
            "Check against the trial's own outcomes": self.write_trial_check,
            "Sensitivity analysis": self.write_sensitivity,
            LIMITATIONS: self.write_limitations,
            SOFTWARE: self.write_software,
            MODELS_APPENDIX: self.write_models,
        }

    @cached_property
    def overlap(self) -> Overlap | None:
        """The overlap diagnostics, or None if no row is weighted or the models have no variable."""
        if self.record.uses_complete_trial_outcomes or not self.record.variables:
            return None
        warned = any(doubt.category is OverlapWarning for doubt in self.doubts)
        return Overlap(self.fits, warned)

    @property
    def limitations(self) -> list[str]:
        """The fit's warnings, as sentences for the reader."""
        return list(state_limitations(self.doubts, self.record.estimand))

    def list_messages(self) -> list[str]:
        """Return the exact text of the fit's warnings, and of any from the curve once written."""
        return list_messages([Caveats("", self.doubts, None), *self._curve_caveats])

    def write_result(self) -> Iterator[DocumentItem]:
        """Yield the estimate, followed at once by any reason to distrust it."""
        yield " ".join(self.findings.result_sentences())
        if self.doubts:
            yield (
                "This result should be interpreted with caution, because "
                f"{summarise_concerns(self.doubts)} (see {LIMITATIONS})."
            )
        yield from self.write_overlap_caution()

    def write_overlap_caution(self) -> Iterator[str]:
        """Yield a sentence if the overlap was poor."""
        if self.overlap is not None and overlap_grade(self.overlap) == "poor":
            yield "Overlap was poor, so the estimate relies on extrapolation by the outcome model."

    def write_methods(self) -> Iterator[DocumentItem]:
        """Yield the methods of the fit, and mention the other analyses that the report shows."""
        methods = describe_methods(self.record, self.alpha)
        last_paragraph = methods.inference
        if self.findings.trial_alone is not None:
            adjective = self.findings.trial_alone_adjective
            last_paragraph.append(
                f"For comparison, we give the {adjective} estimate from the trial alone."
            )
        if not self.record.targets_trial:
            last_paragraph.append(
                "In a sensitivity analysis, we allowed the outcome in "
                f"{self.record.estimand.arm_in_sentence(1)} of the trial to differ from its "
                "prediction."
            )
        for sentences in methods:
            yield " ".join(sentences)

    def write_participants(self) -> Iterator[DocumentItem]:
        """Yield Table 1, the flow of participants, and the follow-up of a censored outcome."""
        estimand = self.record.estimand
        yield table_one(self.record)
        yield flow_page(self.record)

        if estimand.endpoint is not None:
            note = (
                f"The counts are of the {self.record.row_noun}s analysed, and are unweighted. "
                "Event-free means followed up to the end of the period without any event."
            )
            table = follow_up_table(
                self.record, estimand.arm_name, estimand.wording.time_heading, "Event-free"
            )
            yield Page("Events and censoring during follow-up", [table], [note])

    def write_estimates(self) -> Iterator[DocumentItem]:
        """Yield the table of estimates."""
        yield self.findings.estimates_page()

    def write_curve(self) -> Iterator[DocumentItem]:
        """Yield the effect on a censored outcome at round times up to the horizon."""
        estimand = self.record.estimand
        if estimand.endpoint is None:
            return
        wording = estimand.wording
        times = choose_report_times(self.record.problem, wording.year_length)
        curve = Curve(self.fits, estimate_curve(self.fits, times), self.alpha, self.doubts)
        self._curve_caveats = addition_caveats(curve)
        yield from addition_section(curve, estimand, self.alpha)

        all_times = choose_round_times(estimand.endpoint.horizon, wording.year_length)
        skipped_times = sorted(set(all_times) - {0, *times})
        if skipped_times:
            when = join_words([wording.format_time(time) for time in skipped_times], "or")
            yield f"There is no estimate at {when}, because an arm had no event by then."
        # The fit's own warnings are stated under Limitations, and need no mention here.
        for scope, doubts, fit_estimand, _ in self._curve_caveats:
            new_doubts = [doubt for doubt in doubts if doubt not in self.doubts]
            yield from write_caveats([Caveats(scope, new_doubts, fit_estimand)], already_stated=())

    def write_surrogates(self) -> Iterator[DocumentItem]:
        """Yield the effects on the surrogates and how well they predict, if the design has any."""
        if self.record.problem.surrogates:
            yield from surrogates_section(self.fits, self.record, self.alpha)

    def write_overlap(self) -> Iterator[DocumentItem]:
        """Yield the section on overlap, if there is any overlap to assess."""
        if self.overlap is not None:
            yield from overlap_section(self.overlap, self.record)

    def write_trial_check(self) -> Iterator[DocumentItem]:
        """Yield the comparison of the trial's observed outcomes with their predictions."""
        return trial_check_section(self.fits, self.record, self.alpha)

    def write_sensitivity(self) -> Iterator[DocumentItem]:
        """Yield the sensitivity analysis for bias in the observational study."""
        # A fit that targets the trial does not assume that the observational study is unbiased.
        if not self.record.targets_trial:
            yield from sensitivity_section(self.findings)

    def write_limitations(self) -> Iterator[DocumentItem]:
        """Yield the limitation that every estimate has, and one for each kind of warning."""
        opening = (
            "The estimate depends on the assumptions stated in the Methods, which the data cannot "
            "confirm."
        )
        findings = [*self.limitations, *self.write_lesser_limitations()]
        findings += self.write_overlap_caution()
        if findings:
            yield f"{opening} The diagnostic checks of the main analysis also showed the following."
            yield from findings
        else:
            yield f"{opening} The diagnostic checks of the main analysis raised no warning."

    def write_lesser_limitations(self) -> Iterator[str]:
        """Yield the findings that raise no warning, but that a referee would ask about."""
        categories = {doubt.category for doubt in self.doubts}
        if AssumptionWarning not in categories:
            yield from describe_suggestive_gap(self.fits, self.alpha)
        if self.overlap is not None and overlap_grade(self.overlap) == "fair":
            yield "Overlap was only fair, so the estimate may be sensitive to the outcome model."
        yield from describe_normalization(self.record.analysis)

    def write_software(self) -> Iterator[DocumentItem]:
        """Yield the versions of the software, any random seeds, and the citation."""
        packages = ("surrofuse", "numpy", "scipy", "pandas", "statsmodels", "patsy")
        versions = join_words([f"{name} {import_module(name).__version__}" for name in packages])
        paragraph = f"The analysis used {versions}, on Python {platform.python_version()}."
        if self.record.estimand.seeds:
            paragraph += f" The {describe_seeds(self.record.estimand.seeds)}."
        yield paragraph
        yield f"The method is described in: {CITATION}"
        if "targeting" in self.record.models:
            yield "The targeted estimator is an extension in surrofuse, and is not in that paper."

    def write_models(self) -> Iterator[DocumentItem]:
        """Yield each model's formula. Formulas use column names, so a note gives their labels."""
        record = self.record
        table, notes = models_table(record, for_report=True)
        wording = record.studies.wording
        definitions = []
        for name in dict.fromkeys([*record.problem.outcome_columns, *record.variables]):
            if wording.name_in_sentence(name).casefold() != name.casefold():
                definitions.append(f"{name} is {wording.label_in_sentence(name)}")
        if definitions:
            notes.append(f"In the formulas, {'; '.join(definitions)}.")
        # A model that is fitted separately by arm has two counts of rows.
        if any(len(model.row_counts) == 2 for model in record.models.values()):
            treated, control = (record.estimand.arm_in_sentence(arm) for arm in (1, 0))
            notes.append(f"Where there are two counts, they are for {treated} and {control}.")
        if record.targets_trial:
            notes.append("The score is the outcome model's linear predictor, standardized.")
        yield Page(
            "The models, in R's notation", [table], [*notes, *cox_without_terms_notes(record)]
        )


def write_caveats(all_caveats: Iterable[Caveats], already_stated: Collection[str]) -> Iterator[str]:
    """Yield a paragraph of limitations for each part of a section.

    `already_stated` has the main fit's limitations, which are not repeated.
    """
    paragraphs = []
    shares_limitations = False
    for caveats in all_caveats:
        sentences = list(state_limitations(caveats.doubts, caveats.estimand))
        new_sentences = [sentence for sentence in sentences if sentence not in already_stated]
        if len(new_sentences) < len(sentences):
            shares_limitations = True
        if new_sentences:
            paragraphs.append(" ".join([f"Limitations of {caveats.scope}:", *new_sentences]))
    yield from dict.fromkeys(paragraphs)
    if shares_limitations:
        yield f"Limitations of the main analysis also apply here (see {LIMITATIONS})."


def list_messages(all_caveats: Iterable[Caveats]) -> list[str]:
    """Return the exact text of each note and warning, without the labels of any data rows."""
    messages: list[str] = []
    for caveats in all_caveats:
        messages += caveats.notes
        messages += [str(doubt.without_row_labels()) for doubt in caveats.doubts]
    return list(dict.fromkeys(messages))


def describe_seeds(seeds: Sequence[str]) -> str:
    """Return a phrase such as "random seed was 1" or "random seeds were 1 and 2"."""
    subject = "random seed was" if len(seeds) == 1 else "random seeds were"
    return f"{subject} {join_words(seeds)}"
