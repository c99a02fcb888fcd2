"""The base class of the objects that can be added to a report, and phrases for their sections.

`fit.report(also={heading: ...})` adds a section for a curve, subgroups, a comparison or a
borrowing analysis. Such an object is called an addition, and `fit` is the report's main fit. An
addition may come from another fit of the same data, so its section must say how that fit differs.

An `Estimand` describes a fit in words: its outcome, arms, estimator, warnings and so on. In this
file, `main` is always the estimand of the main fit.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from surrofuse.design.fingerprint import DataDifference
from surrofuse.display.document import DocumentItem
from surrofuse.display.numbers import format_confidence_level, format_heading
from surrofuse.display.printable import Report
from surrofuse.errors import (
    SOURCE_NAMES,
    Doubt,
    FusionError,
    format_count,
    format_values,
    join_words,
)
from surrofuse.results.summary.estimand import Estimand


class Caveats(NamedTuple):
    """The warnings about one part of an addition, which a report states as limitations."""

    scope: str
    """What the warnings apply to, in words that can follow "Limitations of"."""
    doubts: Sequence[Doubt]
    estimand: Estimand | None
    """The fit whose arms and columns the warnings are about, or None to leave those unnamed."""
    notes: Sequence[str] = ()
    """Notes for the analyst, which go in the report's appendix with the warnings' own text."""


class ReportAddition(Report):
    """A printable object that can also write a section of a report."""

    _estimands: Sequence[Estimand]
    """The estimand of each fit that the object was computed from."""
    _alpha: float
    """The object's intervals have the confidence level 1 − alpha."""

    def _write_section(self, main: Estimand) -> Iterator[DocumentItem]:
        """Yield a paragraph of methods, a table and a figure, worded as the main fit is."""
        raise NotImplementedError

    def _list_caveats(self) -> Iterator[Caveats]:
        """Yield the warnings of the fits behind the object, and any warnings of its own."""
        for estimand in self._estimands:
            yield Caveats("an analysis in this section", estimand.doubts, estimand)


def addition_section(
    addition: ReportAddition, main: Estimand, alpha: float
) -> Iterator[DocumentItem]:
    """Yield an addition's section, and its confidence level if that is not 1 − `alpha`."""
    yield from addition._write_section(main)
    if addition._alpha != alpha:
        yield (
            "The intervals of this section are at the "
            f"{format_confidence_level(addition._alpha)} level."
        )


def addition_caveats(addition: ReportAddition) -> list[Caveats]:
    """Return all the warnings that bear on an addition."""
    return list(addition._list_caveats())


def addition_estimands(addition: ReportAddition) -> Sequence[Estimand]:
    """Return the estimand of each fit that an addition was computed from."""
    return addition._estimands


def check_same_data(section: str, others: Sequence[Estimand], main: Estimand) -> None:
    """Raise an error if the fits behind an added section used other data than the main fit.

    The report's Table 1 would not describe those data. `section` is the heading in `also`.
    """
    if not others:
        raise _other_data_error(section, "it contains no fit made by surrofuse")
    for other in others:
        # Imputed data sets differ in their imputed columns, so those columns are not compared.
        difference = main.fingerprint.first_difference(
            other.fingerprint, main.differing_columns | other.differing_columns
        )
        if difference is not None:
            raise _other_data_error(section, _describe_difference(difference))


def _describe_difference(difference: DataDifference) -> str:
    """Say how an added fit's data frame differs from the main fit's."""
    frame = f"its {SOURCE_NAMES[difference.source]} frame"
    if difference.columns:
        return f"{frame} differs in {format_values(sorted(map(str, difference.columns)))}"
    return f"{frame} has {difference.n_other_rows:,} rows, and not {difference.n_rows:,}"


def _other_data_error(section: str, reason: str) -> FusionError:
    """Build the error for an added section that does not come from the main fit's data."""
    return FusionError(
        f"also[{section!r}] comes from different data from this fit: {reason}. A report describes "
        "one pair of studies, so fit that analysis on the same design, or give it its own report."
    )


def describe_fit(estimand: Estimand, main: Estimand) -> str:
    """Return the phrase "by <estimator>", followed by each way in which a fit differs from `main`.

    It ends a sentence such as "We estimated the difference in risk, ...".
    """
    phrase = f"by {estimand.estimator}"
    if estimand.arm_names != main.arm_names:
        phrase += f", for {estimand.contrast}"
    if estimand.population != main.population:
        phrase += f", in the {estimand.population} population"
    return phrase + describe_fit_differences(estimand, main)


def describe_fit_differences(estimand: Estimand, main: Estimand) -> str:
    """Describe how a fit differs from `main` in its weights, clusters, missing values and seeds.

    Each clause starts with a comma, as in ", with sampling weights, with random seed 1". The text
    is empty if the fits do not differ.
    """
    clauses = estimand.list_differing_features(main)
    if estimand.n_imputations and estimand.n_imputations != main.n_imputations:
        clauses.append(f"pooled over {estimand.n_imputations:,} imputations of the missing values")

    if estimand.n_incomplete != main.n_incomplete:
        if estimand.n_incomplete:
            clauses.append(
                f"excluding {format_count(estimand.n_incomplete, 'record')} for a missing value"
            )
        elif not estimand.n_imputations:
            clauses.append("excluding no record for a missing value")

    if estimand.seeds and estimand.seeds != main.seeds:
        noun = "seeds" if len(estimand.seeds) > 1 else "seed"
        clauses.append(f"with random {noun} {join_words(estimand.seeds)}")
    return "".join(f", {clause}" for clause in clauses)


def table_title(text: str, unit: str) -> str:
    """Capitalise a title and append its unit, if it has one: 'Mean survival (in months)'."""
    if not unit:
        return format_heading(text)
    return format_heading(text, f"in {unit}")
