"""List the sections of a report, and write those that have no file of their own.

A section is a sequence of items: paragraphs, tables (`Page`) and figures (`Picture`). A section
that does not apply to a fit yields no items, and is left out of the report.

The facts about the fit come from its `FitRecord`, and the words for its effect from the record's
`Estimand`. A `Doubt` is a warning that the fit raised. A fit "targets the trial" if it was made
with `target_on="trial"`, so that the trial's observed outcomes correct the outcome model.
"""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib import import_module

import pandas as pd

from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.result_warnings import collect_result_doubts
from surrofuse.display.document import DocumentItem, Picture
from surrofuse.display.effect_plots import comparison_plot
from surrofuse.display.numbers import choose_round_times, format_heading
from surrofuse.display.tables import Page
from surrofuse.effects.curve import choose_report_times, estimate_curve
from surrofuse.effects.stacks import StackedFits
from surrofuse.errors import (
    AssumptionWarning,
    ConvergenceWarning,
    InferenceWarning,
    InputWarning,
    OutcomeWarning,
    OverlapWarning,
    SeparationWarning,
    format_count,
    join_words,
)
from surrofuse.inference.wald import interval_table
from surrofuse.results.report.checks import overlap_section, trial_check_section
from surrofuse.results.report.estimates import Findings
from surrofuse.results.report.methods import describe_methods
from surrofuse.results.report.sensitivity import sensitivity_section
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.flow_tables import flow_table, follow_up_table, table_one
from surrofuse.results.summary.models_table import cox_without_terms_notes, models_table
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.views.base import addition_section
from surrofuse.results.views.curve import Curve
from surrofuse.results.views.overlap import Overlap, overlap_grade

CITATION = (
    "Wenjie Hu, Xiao-Hua Zhou and Peng Wu. Identification and estimation of treatment effects on "
    "long-term outcomes in clinical trials with external observational data. Statistica Sinica."
)

CONCERNS: dict[type[Warning], str] = {
    AssumptionWarning: "the trial's own outcomes contradict the observational study's prediction",
    OverlapWarning: "the estimate may rest on extrapolation or on few observations",
    SeparationWarning: "a model had complete or quasi-complete separation",
    ConvergenceWarning: "a computation did not converge",
    InputWarning: "the data may not be what the analysis takes them for",
    OutcomeWarning: "the outcome may not suit its model",
    InferenceWarning: "the standard errors are in doubt",
}
"""A clause that sums up each category of warning, for the caution that follows the result."""

WARNINGS = "Warnings"
SOFTWARE = "Software and citation"
APPENDIX = "Appendix: the models"
CLOSING_HEADINGS = (WARNINGS, SOFTWARE, APPENDIX)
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
            self.record.estimand = replace(self.record.estimand, outcome=endpoint)
        self.findings = Findings(self.fits, self.record, alpha)

    @property
    def sections(self) -> dict[str, Write]:
        """The function that writes each section of a full report, by heading and in order."""
        return {
            "Result": self.write_result,
            "Methods": self.write_methods,
            "Participants": self.write_participants,
            "Estimates": self.write_estimates,
            "Effect over time": self.write_curve,
            "Overlap": self.write_overlap,
            "Check against the trial's own outcomes": self.write_trial_check,
            "Sensitivity analysis": self.write_sensitivity,
            WARNINGS: self.write_warnings,
            SOFTWARE: self.write_software,
            APPENDIX: self.write_appendix,
        }

    @cached_property
    def overlap(self) -> Overlap | None:
        """The overlap diagnostics, or None if no row is weighted or the models have no variable."""
        if self.record.uses_complete_trial_outcomes or not self.record.variables:
            return None
        warned = any(doubt.category is OverlapWarning for doubt in self.doubts)
        return Overlap(self.fits, warned)

    def write_result(
        self, where_warnings_are: str = "listed under Warnings"
    ) -> Iterator[DocumentItem]:
        """Yield the estimate, followed at once by any reason to distrust it."""
        yield " ".join(self.findings.result_sentences())
        if self.doubts:
            concerns = list(dict.fromkeys(CONCERNS[doubt.category] for doubt in self.doubts))
            yield (
                f"Caution: {join_words(concerns)}. The analysis raised "
                f"{format_count(len(self.doubts), 'warning')}, {where_warnings_are}."
            )
        if self.overlap is not None and overlap_grade(self.overlap) == "poor":
            yield "Overlap was poor, so the estimate relies on the outcome model's extrapolation."

    def write_methods(self) -> Iterator[DocumentItem]:
        """Yield the methods of the fit, and mention the other analyses that the report shows."""
        methods = describe_methods(self.record, self.alpha)
        last_paragraph = methods.inference
        if self.findings.trial_alone is not None:
            adjective = self.findings.trial_alone_adjective
            last_paragraph.append(
                f"For comparison we give the {adjective} estimate from the trial alone."
            )
        if not self.record.targets_trial:
            last_paragraph.append(
                "In a sensitivity analysis we let the outcome in the trial's arm "
                f"'{self.record.estimand.arm_name(1)}' depart from its prediction."
            )
        for sentences in methods:
            yield " ".join(sentences)

    def write_participants(self) -> Iterator[DocumentItem]:
        """Yield the flow of participants, Table 1, and the follow-up of a censored outcome."""
        estimand = self.record.estimand
        flow_notes = []
        if estimand.endpoint is not None:
            flow_notes.append(
                "The outcome is known after an event by the horizon, or follow-up to it."
            )
        yield Page("", [flow_table(self.record)], flow_notes)
        yield table_one(self.record)

        if estimand.endpoint is not None:
            note = (
                "Events and censoring are counted within each period. At risk: followed to its end "
                "without an event. The counts are unweighted."
            )
            table = follow_up_table(self.record, estimand.arm_name, estimand.wording.time_heading)
            yield Page("Follow-up", [table], [note])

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
        yield from addition_section(curve, estimand, self.alpha)

        all_times = choose_round_times(estimand.endpoint.horizon, wording.year_length)
        skipped_times = sorted(set(all_times) - {0, *times})
        if skipped_times:
            when = join_words([wording.format_time(time) for time in skipped_times], "or")
            yield f"There is no estimate at {when}, since an arm had no event by then."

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

    def write_warnings(self) -> Iterator[DocumentItem]:
        """Yield every warning in full, or say that there was none."""
        if not self.doubts:
            yield "The main analysis raised none."
        yield from self._warning_texts()

    def write_software(self) -> Iterator[DocumentItem]:
        """Yield the versions of the software, any random seeds, and the citation."""
        packages = ("surrofuse", "numpy", "scipy", "pandas", "statsmodels", "patsy")
        versions = join_words([f"{name} {import_module(name).__version__}" for name in packages])
        paragraph = f"The analysis used {versions}, on Python {platform.python_version()}."
        if self.record.estimand.seeds:
            paragraph += f" The {_describe_seeds(self.record.estimand.seeds)}."
        yield paragraph
        yield f"The method: {CITATION}"
        if "targeting" in self.record.models:
            yield "The targeted form is surrofuse's own addition, and is not in that paper."

    def write_appendix(self) -> Iterator[DocumentItem]:
        """Yield each model's formula. Formulas use column names, so a note gives their labels."""
        record = self.record
        table, notes = models_table(record, for_report=True)
        labels = record.studies.wording.labels
        definitions = [f"{name} is {labels[name]}" for name in record.variables if name in labels]
        if definitions:
            notes.append(f"In the formulas, {'; '.join(definitions)}.")
        # A model that is fitted separately by arm has two counts of rows.
        if any(len(model.row_counts) == 2 for model in record.models.values()):
            treated, control = record.estimand.arm_names
            notes.append(f"Two counts are for the arms '{treated}' and '{control}'.")
        if record.targets_trial:
            notes.append("The score is the outcome model's linear predictor, standardised.")
        yield Page(
            "The models, in R's notation", [table], [*notes, *cox_without_terms_notes(record)]
        )

    def write_as_addition(self, main: SectionWriter) -> Iterator[DocumentItem]:
        """Yield a single section on this fit, for a report whose main fit is that of `main`."""
        # If both fits have the same outcome, this fit adopts the main fit's name for it.
        self.record.estimand = self.record.estimand.worded_as(main.record.estimand)
        yield self._short_methods(main)
        yield from self.write_result(where_warnings_are="listed below")
        yield self.findings.estimates_page()
        yield self._comparison_figure(main)
        yield from self._warning_texts()

    def _short_methods(self, main: SectionWriter) -> str:
        """Return one paragraph of methods, which repeats little of the main fit's methods.

        The estimand, the estimator and the assumptions are always stated. Any other sentence is
        left out if the main fit's methods already have it.
        """
        main_sentences = set()
        for paragraph in describe_methods(main.record, main.alpha):
            main_sentences.update(paragraph)

        methods = describe_methods(self.record, self.alpha)
        estimand_sentence, *data_sentences = methods.data
        sentences = [estimand_sentence, *methods.estimator, *methods.assumptions]
        for sentence in (*data_sentences, *methods.inference):
            if sentence not in main_sentences:
                sentences.append(sentence)
        sentences += _describe_differences(self.record.estimand, main.record.estimand)
        return " ".join(sentences)

    def _comparison_figure(self, main: SectionWriter) -> Picture:
        """Draw this fit's effect, the main fit's if comparable, and any trial-only effect."""
        estimand = self.record.estimand
        effects = {}
        if _is_same_effect(estimand, main.record.estimand):
            effects["Main analysis"] = main.findings.effect
        effects["This analysis"] = self.findings.effect
        trial_alone = self.findings.trial_alone
        if trial_alone is not None:
            effects["Trial only"] = interval_table(trial_alone.estimates, self.alpha).loc["ate"]

        # The plot has a row for each "endpoint". One estimator without a name gives no legend.
        index = pd.MultiIndex.from_product([[""], effects], names=["estimator", "endpoint"])
        frame = pd.DataFrame(list(effects.values()), index)
        axis_label = format_heading(f"difference in {estimand.measure}")
        draw = partial(comparison_plot, frame, self.alpha, axis_label)
        caption = f"The difference in the {estimand.quantity}, {estimand.contrast}."
        height_inches = 1.1 + 0.35 * len(effects)
        return Picture.draw(draw, (6.5, height_inches), caption)

    def _warning_texts(self) -> Iterator[str]:
        """Yield the text of each warning, without the labels of any rows of the data."""
        for doubt in self.doubts:
            yield str(doubt.without_row_labels())


def _is_same_effect(first: Estimand, second: Estimand) -> bool:
    """Say whether two fits estimate the same quantity, for the same arms and population."""
    return (
        first.quantity == second.quantity
        and first.arm_names == second.arm_names
        and first.population == second.population
    )


def _describe_differences(estimand: Estimand, main: Estimand) -> Iterator[str]:
    """Say how an added fit's weights, clusters, landmark and seeds differ from the main fit's."""
    differences = estimand.list_differing_features(main)
    if differences:
        yield f"Unlike the main analysis, it was done {join_words(differences)}."
    if estimand.endpoint is not None and _has_landmark(main) and not _has_landmark(estimand):
        yield "Unlike the main analysis, it had no landmark."
    if estimand.seeds and estimand.seeds != main.seeds:
        yield f"Its {_describe_seeds(estimand.seeds)}."


def _has_landmark(estimand: Estimand) -> bool:
    """Say whether the fit has a landmark: a time after 0 at which the surrogates are measured."""
    return estimand.endpoint is not None and bool(estimand.endpoint.landmark)


def _describe_seeds(seeds: Sequence[str]) -> str:
    """Return a phrase such as "random seed was 1" or "random seeds were 1 and 2"."""
    subject = "random seed was" if len(seeds) == 1 else "random seeds were"
    return f"{subject} {join_words(seeds)}"
