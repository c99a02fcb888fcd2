"""The steps of `report()`: check its arguments, write the sections, and save the file.

The result whose `report()` was called is the main fit. The argument `also` adds sections for other
results of the same data, and for objects such as a curve or subgroups.

A section or a figure that fails does not stop the report. The document gets a plain sentence in its
place, and the caller gets a warning with the reason.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from surrofuse.arguments import check_between, describe_value
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.document import Document, DocumentItem, FinishedItem, MissingPicture
from surrofuse.display.saving import check_destination, save_atomically
from surrofuse.errors import FusionError, FusionWarning
from surrofuse.parallel import with_progress
from surrofuse.results.report.additions import AddedSection, added_fit, added_object
from surrofuse.results.report.sections import (
    CLOSING_HEADINGS,
    LIMITATIONS,
    MODELS_APPENDIX,
    SURROGATES,
    WARNINGS_APPENDIX,
    SectionWriter,
    Write,
)
from surrofuse.results.views.base import ReportAddition, addition_estimands, check_same_data

Outline = dict[str, Sequence[Write]]
"""The functions that write each section, by heading. Each runs even if an earlier one fails."""

UNRESERVED_HEADINGS = {LIMITATIONS, SURROGATES, WARNINGS_APPENDIX}
"""`also` accepts these headings of the report's own, because existing programs may use them."""


def write_report(
    fits: FitSet, path: Any, alpha: float, title: Any, endpoint: Any, also: Any
) -> Path:
    """Write the report of one result. Every argument is checked before any work is done.

    The arguments are those of `report()`. In `also`, another result is represented by its set of
    fits.
    """
    check_between("alpha", alpha, 0, 1)
    title = _read_optional_text("title", title)
    endpoint = _read_optional_text("endpoint", endpoint)
    target, render = check_destination(path)
    writer = SectionWriter(fits, alpha, endpoint)
    added = _read_also(also, writer)

    if title is None:
        title = f"Effect of treatment on the {writer.record.estimand.quantity}"
    outline = _build_outline(writer, added)
    sections = {}
    failures: list[str] = []
    for heading in with_progress(list(outline), "Report", fits.progress):
        items = [item for write in outline[heading] for item in _run(write, heading, failures)]
        if items:
            sections[heading] = items
    saved = save_atomically(target, render(Document(title, sections)))

    # The file is saved first, in case the user has turned warnings into errors.
    for message in dict.fromkeys(failures):
        warnings.warn(message, FusionWarning, stacklevel=4)
    return saved


def _read_optional_text(name: str, value: Any) -> str | None:
    """Check that the argument `name` is None or some text, and strip any spaces around the text."""
    if value is None:
        return None
    if not isinstance(value, str) or not value.strip():
        raise FusionError(
            f"{name}={describe_value(value)} cannot be used. Pass some text, or omit the argument."
        )
    return value.strip()


def _read_also(also: Any, main_writer: SectionWriter) -> dict[str, AddedSection]:
    """Check the argument `also`, and return its sections by heading."""
    added: dict[str, AddedSection] = {}
    if also is None:
        return added
    if not isinstance(also, Mapping):
        raise FusionError(
            f"also={describe_value(also)} cannot be used. Pass a dict by heading, such as "
            "{'Subgroups': fit.subgroups('sex')}."
        )

    main = main_writer.record.estimand
    own_headings = {*main_writer.sections, WARNINGS_APPENDIX}
    reserved_headings = own_headings - UNRESERVED_HEADINGS
    for heading, content in also.items():
        if not isinstance(heading, str) or not heading.strip() or heading in reserved_headings:
            raise FusionError(
                f"also has the heading {describe_value(heading)}, which is not text, or is one of "
                "the report's own. Choose another."
            )
        if isinstance(content, FitSet):
            writer = SectionWriter(content, main_writer.alpha, endpoint=None)
            check_same_data(heading, [writer.record.estimand], main)
            section = added_fit(writer, main_writer)
        elif isinstance(content, ReportAddition):
            check_same_data(heading, addition_estimands(content), main)
            section = added_object(content, main_writer)
        else:
            raise FusionError(
                f"also[{heading!r}] is a {type(content).__name__}. Pass a result of fit() or "
                "pool(), or what borrow(), subgroups(), curve() or compare() returns."
            )
        other_headings = {*own_headings, *added, *(also.keys() - {heading})}
        added[_distinguish_heading(heading, other_headings)] = section
    return added


def _distinguish_heading(heading: str, other_headings: Collection[str]) -> str:
    """Extend an added section's heading if another section already has that heading."""
    while heading in other_headings:
        heading += " (additional analysis)"
    return heading


def _build_outline(writer: SectionWriter, added: Mapping[str, AddedSection]) -> Outline:
    """Put the added sections before the main fit's closing sections, and the appendices last."""
    main: Outline = {heading: [write] for heading, write in writer.sections.items()}
    outline = {heading: main[heading] for heading in main if heading not in CLOSING_HEADINGS}
    for heading, section in added.items():
        outline[heading] = [section.write_results, section.write_limitations]
    for heading in CLOSING_HEADINGS:
        outline[heading] = main[heading]
    for heading, section in added.items():
        outline[f'{MODELS_APPENDIX} for "{heading}"'] = [section.write_models]
    outline[WARNINGS_APPENDIX] = [partial(_write_messages, writer, added)]
    return outline


def _write_messages(
    writer: SectionWriter, added: Mapping[str, AddedSection]
) -> Iterator[DocumentItem]:
    """Yield the exact text of every warning, after the heading of the section that it is about."""
    main_messages = writer.list_messages()
    paragraphs = [f"Main analysis. {message}" for message in main_messages]
    for heading, section in added.items():
        new_messages = [message for message in section.messages if message not in main_messages]
        paragraphs += [f"{heading}. {message}" for message in new_messages]
    if paragraphs:
        yield "These messages are reproduced as the software gave them to the analyst."
        yield from paragraphs


def _run(write: Write, heading: str, failures: list[str]) -> Iterator[FinishedItem]:
    """Yield what `write` yields. For each part that fails, add a message to `failures`."""
    try:
        for item in write():
            if isinstance(item, MissingPicture):
                failures.append(f"The report lacks a figure. {_explain(item.error)}")
                yield "The figure for this section could not be drawn."
            else:
                yield item
    except Exception as error:
        failures.append(f"The report's section {heading!r} is incomplete. {_explain(error)}")
        yield "This section could not be completed."


def _explain(error: Exception) -> str:
    """Return a FusionError's message, which is written for the user, or any other error in full."""
    return str(error) if isinstance(error, FusionError) else f"The cause was {error!r}."
