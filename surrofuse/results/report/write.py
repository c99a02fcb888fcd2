"""`report`: check its arguments, gather the sections, and save the file."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from surrofuse.arguments import between, plain_repr
from surrofuse.diagnostics.diagnosed import DiagnosedAnalysis
from surrofuse.display.plot_style import current_style
from surrofuse.display.saving import destination, save
from surrofuse.errors import Doubt, FusionError
from surrofuse.results.report.sections import LAST, Sections, Write, Writer, manuscript, written
from surrofuse.results.views.base import Addition, check_same_data, fits_behind, section_of


class Analysed(NamedTuple):
    """What a report needs of a result."""

    fits: Sequence[DiagnosedAnalysis]
    doubts: Sequence[Doubt]


class Reporter:
    """Writes one result's reports. It keeps the last one's sections, for the other format.

    They are text and drawn figures, which no caller is given, under all that they depend on.
    """

    def __init__(self, result: Analysed) -> None:
        self.result = result
        self._last: dict[tuple[Any, ...], Sections] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"result": self.result, "_last": {}}

    def write(
        self,
        path: Any,
        alpha: float,
        title: Any,
        endpoint: Any,
        also: Any,
        analysed: Callable[[Any], Analysed | None],
    ) -> Path:
        """Every refusal comes before any work. `analysed` tells a result from anything else."""
        between("alpha", alpha, 0, 1)
        title, endpoint = (_text(*given) for given in (("title", title), ("endpoint", endpoint)))
        target, render = destination(path)
        writer = Writer(*self.result, alpha, endpoint)
        added, progress = (
            _additions(also, writer, analysed),
            writer.record.analysis.method.overall_progress,
        )
        key = alpha, endpoint, current_style()
        if (sections := self._last.get(key)) is None:
            own = written(writer.parts, progress)
            sections, self._last = own.sections, {key: own.sections} if own.whole else {}
        title = title or f"Effect of treatment on the {writer.record.estimand.quantity}"
        return save(target, render(manuscript(title, sections, written(added, progress).sections)))


def _text(name: str, value: Any) -> str | None:
    if value is not None and not (isinstance(value, str) and value.strip()):
        raise FusionError(
            f"{name}={plain_repr(value)} cannot be used. Pass some text, or leave it out."
        )
    return value and value.strip()


def _additions(
    also: Any, writer: Writer, analysed: Callable[[Any], Analysed | None]
) -> dict[str, Write]:
    if also is not None and not isinstance(also, Mapping):
        raise FusionError(
            f"also={plain_repr(also)} cannot be used. Pass a dict by heading, such as "
            "{'Subgroups': fit.subgroups('sex')}."
        )
    main, parts = writer.record.estimand, dict[str, Write]()
    for heading, thing in (also or {}).items():
        if not isinstance(heading, str) or not heading.strip() or heading in writer.parts:
            raise FusionError(
                f"also has the heading {plain_repr(heading)}, which is not text, or is one of the "
                "report's own. Choose another."
            )
        if (result := analysed(thing)) is not None:
            other = Writer(*result, writer.alpha, None)
            check_same_data(heading, [other.record.estimand], main)
            parts[heading] = partial(other.as_addition, writer)
            parts[f"{LAST[-1]} of '{heading}'"] = other.appendix
        elif isinstance(thing, Addition):
            check_same_data(heading, fits_behind(thing), main)
            parts[heading] = partial(section_of, thing, main, writer.alpha)
        else:
            raise FusionError(
                f"also[{heading!r}] is a {type(thing).__name__}. Pass a result of fit() or pool(), "
                "or what borrow(), subgroups(), curve() or compare() returns."
            )
    return parts
