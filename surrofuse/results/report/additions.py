"""Write the sections that `also` adds to a report.

An addition is another fit of the same data, or an object such as a curve or subgroups. Its section
says only how it differs from the main analysis, in its methods and in its limitations.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from surrofuse.display.document import DocumentItem
from surrofuse.errors import join_words
from surrofuse.results.report.limitations import describe_normalization
from surrofuse.results.report.methods import describe_methods
from surrofuse.results.report.sections import (
    SectionWriter,
    Write,
    describe_seeds,
    list_messages,
    write_caveats,
)
from surrofuse.results.summary.estimand import Estimand
from surrofuse.results.summary.record import FitRecord
from surrofuse.results.views.base import (
    Caveats,
    ReportAddition,
    addition_caveats,
    addition_section,
)


class AddedSection(NamedTuple):
    """Everything that one entry of `also` adds to a report."""

    write_results: Write
    write_limitations: Write
    write_models: Write
    """This writes an appendix. Only a fit has one."""
    messages: Sequence[str]
    """The exact text of its warnings, for the report's last appendix."""


def added_object(addition: ReportAddition, main: SectionWriter) -> AddedSection:
    """Return the section for a curve, subgroups, a comparison or a borrowing analysis."""
    caveats = addition_caveats(addition)
    return AddedSection(
        write_results=partial(addition_section, addition, main.record.estimand, main.alpha),
        write_limitations=partial(write_caveats, caveats, main.limitations),
        write_models=lambda: (),
        messages=list_messages(caveats),
    )


def added_fit(writer: SectionWriter, main: SectionWriter) -> AddedSection:
    """Return the section for another fit, whose own `writer` is given."""
    # If both fits have the same outcome, the added fit adopts the main fit's name for it.
    writer.record.estimand = writer.record.estimand.worded_as(main.record.estimand)
    caveats = [Caveats("this analysis", writer.doubts, writer.record.estimand)]
    return AddedSection(
        write_results=partial(_write_fit, writer, main),
        write_limitations=partial(write_caveats, caveats, main.limitations),
        write_models=partial(_write_models, writer, main),
        messages=list_messages(caveats),
    )


def _write_fit(writer: SectionWriter, main: SectionWriter) -> Iterator[DocumentItem]:
    """Yield how an added fit's methods differ from the main fit's, and then its estimates."""
    differences = _list_differences(writer.record, main.record, main.alpha)
    if differences:
        yield " ".join(["This analysis differed from the main analysis as follows.", *differences])
    else:
        yield (
            "This analysis used the methods described for the main analysis. The appendix lists "
            "its models."
        )

    findings = writer.findings
    # The trial-only estimate is not repeated if the main analysis has already given it.
    if findings.has_same_trial_alone(main.findings):
        findings = findings.without_trial_alone()
    yield " ".join(findings.result_sentences())
    yield from writer.write_overlap_caution()
    yield from describe_normalization(writer.record.analysis)
    yield findings.estimates_page()


def _write_models(writer: SectionWriter, main: SectionWriter) -> Iterator[DocumentItem]:
    """Yield an added fit's table of models, unless it would repeat the main fit's table."""
    items = list(writer.write_models())
    if items == list(main.write_models()):
        yield "The formulas and the numbers analysed were the same as in the main analysis."
    else:
        yield from items


def _list_differences(record: FitRecord, main: FitRecord, alpha: float) -> list[str]:
    """Return the sentences of a fit's methods that are not among the main fit's."""
    methods = describe_methods(record, alpha)
    main_methods = describe_methods(main, alpha)
    main_sentences = {sentence for paragraph in main_methods for sentence in paragraph}

    def keep_new(sentences: list[str]) -> list[str]:
        return [sentence for sentence in sentences if sentence not in main_sentences]

    differences = keep_new([*methods.data, *methods.estimator])
    # The sentences on the assumptions refer to each other, so they are given together.
    if keep_new(methods.assumptions):
        differences += methods.assumptions
    differences += keep_new(methods.inference)
    return [*differences, *_describe_omissions(record, main)]


def _describe_omissions(record: FitRecord, main: FitRecord) -> Iterator[str]:
    """Name the features of the main fit that an added fit lacks, and any seeds of its own."""
    estimand = record.estimand
    absent = [
        feature
        for feature, is_used in main.estimand.features.items()
        if is_used and not estimand.features[feature]
    ]
    is_censored = estimand.endpoint is not None
    if is_censored and _has_landmark(main.estimand) and not _has_landmark(estimand):
        absent.append("a landmark")
    if main.estimand.n_imputations and not estimand.n_imputations:
        absent.append("imputation")
    if main.problem.options.learners and not record.problem.options.learners:
        absent.append("machine learning")
    if main.models["outcome"].term_descriptions and not record.models["outcome"].term_descriptions:
        absent.append("transformed terms or interactions in the outcome formula")
    if "selection" in main.models and "selection" not in record.models:
        absent.append("weighted residuals to correct the predictions")
    if _adjusts_for_covariates(main) and not _adjusts_for_covariates(record):
        absent.append("regression adjustment of the comparison between the arms")
    if absent:
        yield f"This analysis was done without {join_words(absent, 'or')}."
    if estimand.seeds and estimand.seeds != main.estimand.seeds:
        yield f"The {describe_seeds(estimand.seeds)}."


def _adjusts_for_covariates(record: FitRecord) -> bool:
    """Say whether a regression on covariates adjusts the comparison of the trial's arms."""
    return "adjustment" in record.models and bool(record.models["adjustment"].columns)


def _has_landmark(estimand: Estimand) -> bool:
    """Say whether the fit has a landmark: a time after 0 at which the surrogates are measured."""
    return estimand.endpoint is not None and bool(estimand.endpoint.landmark)
