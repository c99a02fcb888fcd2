"""`report`: check its arguments, gather the sections, and save the file."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from surrofuse.arguments import between, plain_repr
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.display.saving import destination, save
from surrofuse.errors import FusionError
from surrofuse.results.report.sections import LAST, Write, Writer, manuscript, written
from surrofuse.results.views.base import Addition, check_same_data, fits_behind, section_of


class Additions(NamedTuple):
    """What writes each section that `also` adds to a report, by heading."""

    sections: dict[str, Write]
    appendices: dict[str, Write]


def write_report(
    fits: FitSet, path: Any, alpha: float, title: Any, endpoint: Any, also: Any
) -> Path:
    """Write the report of one result. Every argument is checked before any work is done.

    In `also`, another result is represented by its set of fits.
    """
    between("alpha", alpha, 0, 1)
    title = _text("title", title)
    endpoint = _text("endpoint", endpoint)
    target, render = destination(path)
    writer = Writer(fits, alpha, endpoint)
    additions = _additions(also, writer)

    document = manuscript(
        title or f"Effect of treatment on the {writer.record.estimand.quantity}",
        own=written(writer.parts, fits.progress),
        added=written(additions.sections, fits.progress),
        appendices=written(additions.appendices, fits.progress),
    )
    return save(target, render(document))


def _text(name: str, value: Any) -> str | None:
    if value is not None and not (isinstance(value, str) and value.strip()):
        raise FusionError(
            f"{name}={plain_repr(value)} cannot be used. Pass some text, or leave it out."
        )
    return value and value.strip()


def _additions(also: Any, writer: Writer) -> Additions:
    """Check the argument `also`, and return what writes its sections."""
    if also is not None and not isinstance(also, Mapping):
        raise FusionError(
            f"also={plain_repr(also)} cannot be used. Pass a dict by heading, such as "
            "{'Subgroups': fit.subgroups('sex')}."
        )
    main = writer.record.estimand
    additions = Additions(sections={}, appendices={})
    for heading, thing in (also or {}).items():
        if not isinstance(heading, str) or not heading.strip() or heading in writer.parts:
            raise FusionError(
                f"also has the heading {plain_repr(heading)}, which is not text, or is one of the "
                "report's own. Choose another."
            )
        if isinstance(thing, FitSet):
            other = Writer(thing, writer.alpha, None)
            check_same_data(heading, [other.record.estimand], main)
            additions.sections[heading] = partial(other.as_addition, writer)
            additions.appendices[f"{LAST[-1]} of '{heading}'"] = other.appendix
        elif isinstance(thing, Addition):
            check_same_data(heading, fits_behind(thing), main)
            additions.sections[heading] = partial(section_of, thing, main, writer.alpha)
        else:
            raise FusionError(
                f"also[{heading!r}] is a {type(thing).__name__}. Pass a result of fit() or pool(), "
                "or what borrow(), subgroups(), curve() or compare() returns."
            )
    return additions
