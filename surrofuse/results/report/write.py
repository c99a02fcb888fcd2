"""The steps of `report()`: check its arguments, write the sections, and save the file.

The result whose `report()` was called is the main fit. The argument `also` adds sections for other
results of the same data, and for objects such as a curve or subgroups.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from surrofuse.arguments import check_between, describe_value
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.document import Document, DocumentItem
from surrofuse.display.saving import check_destination, save_atomically
from surrofuse.errors import FusionError
from surrofuse.parallel import with_progress
from surrofuse.results.report.sections import APPENDIX, CLOSING_HEADINGS, SectionWriter, Write
from surrofuse.results.views.base import (
    ReportAddition,
    addition_estimands,
    addition_section,
    check_same_data,
)

Sections = dict[str, tuple[DocumentItem, ...]]
"""The paragraphs, tables and figures of each section, by heading."""


class AddedSections(NamedTuple):
    """The functions that write what `also` adds to a report, by heading."""

    body: dict[str, Write]
    appendices: dict[str, Write]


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
    sections = _order_sections(
        main=_write_sections(writer.sections, fits.progress),
        added=_write_sections(added.body, fits.progress),
        added_appendices=_write_sections(added.appendices, fits.progress),
    )
    return save_atomically(target, render(Document(title, sections)))


def _read_optional_text(name: str, value: Any) -> str | None:
    """Check that the argument `name` is None or some text, and strip any spaces around the text."""
    if value is None:
        return None
    if not isinstance(value, str) or not value.strip():
        raise FusionError(
            f"{name}={describe_value(value)} cannot be used. Pass some text, or leave it out."
        )
    return value.strip()


def _read_also(also: Any, main_writer: SectionWriter) -> AddedSections:
    """Check the argument `also`, and return the functions that write its sections."""
    added = AddedSections(body={}, appendices={})
    if also is None:
        return added
    if not isinstance(also, Mapping):
        raise FusionError(
            f"also={describe_value(also)} cannot be used. Pass a dict by heading, such as "
            "{'Subgroups': fit.subgroups('sex')}."
        )

    main = main_writer.record.estimand
    for heading, content in also.items():
        if not isinstance(heading, str) or not heading.strip() or heading in main_writer.sections:
            raise FusionError(
                f"also has the heading {describe_value(heading)}, which is not text, or is one of "
                "the report's own. Choose another."
            )
        if isinstance(content, FitSet):
            writer = SectionWriter(content, main_writer.alpha, endpoint=None)
            check_same_data(heading, [writer.record.estimand], main)
            added.body[heading] = partial(writer.write_as_addition, main_writer)
            added.appendices[f"{APPENDIX} of '{heading}'"] = writer.write_appendix
        elif isinstance(content, ReportAddition):
            check_same_data(heading, addition_estimands(content), main)
            added.body[heading] = partial(addition_section, content, main, main_writer.alpha)
        else:
            raise FusionError(
                f"also[{heading!r}] is a {type(content).__name__}. Pass a result of fit() or "
                "pool(), or what borrow(), subgroups(), curve() or compare() returns."
            )
    return added


def _write_sections(writers: Mapping[str, Write], progress: bool | None) -> Sections:
    """Write each section, and leave out the sections that turn out to be empty."""
    sections = Sections()
    for heading in with_progress(list(writers), "Report", progress):
        items = _write_section(writers[heading])
        if items:
            sections[heading] = items
    return sections


def _write_section(write: Write) -> tuple[DocumentItem, ...]:
    """Collect a section's items. If it fails, keep the items so far and add the reason."""
    items: list[DocumentItem] = []
    try:
        for item in write():
            items.append(item)
    except Exception as error:
        # A FusionError's message is written for the user. Any other error needs its type too.
        reason = error if isinstance(error, FusionError) else repr(error)
        items.append(f"This part could not be completed: {reason}")
    return tuple(items)


def _order_sections(main: Sections, added: Sections, added_appendices: Sections) -> Sections:
    """Put the added sections before the main fit's closing sections, and their appendices last."""
    opening = {heading: items for heading, items in main.items() if heading not in CLOSING_HEADINGS}
    closing = {heading: main[heading] for heading in CLOSING_HEADINGS}
    return opening | added | closing | added_appendices
