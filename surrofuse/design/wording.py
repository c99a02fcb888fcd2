"""What a reader is to call the columns and the times: `labels=` and `time_unit=`."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from surrofuse.arguments import plain_repr
from surrofuse.design.spelling import as_text, spelling_in
from surrofuse.display.numbers import time_text
from surrofuse.errors import FusionError

_QUOTED = r"""(?:"[^"]*"|'[^']*')"""
_TOKEN = re.compile(rf"Q\(({_QUOTED})\)|({_QUOTED})|(==)|(?<![\w.])([^\W\d][\w.]*)")
_A_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0}


@dataclass(frozen=True)
class Wording:
    """The user's words, for tables, figures and the report. Summaries do not use them."""

    labels: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None

    @classmethod
    def read(cls, labels: Any, time_unit: Any, columns: Collection[Any]) -> Wording:
        """Check the arguments. A blank label, or one of a column that is absent, is passed over."""
        if labels is not None and not isinstance(labels, Mapping | pd.Series):
            raise FusionError(
                f"labels={plain_repr(labels)} cannot be used. Pass a dict from a column's name to "
                "its label, such as {'gfr0': 'GFR at baseline'}."
            )
        if time_unit is not None and not (isinstance(time_unit, str) and time_unit.strip()):
            raise FusionError(
                f"time_unit={plain_repr(time_unit)} cannot be used. Pass the unit of the times as "
                "a word, such as 'days'."
            )
        found = {}
        for key, label in () if labels is None else labels.items():
            name = spelling_in(key, columns)
            if name not in columns or (pd.api.types.is_scalar(label) and pd.isna(label)):
                continue
            if not isinstance(label, str | bytes):
                raise FusionError(
                    f"The label of column {name!r} is {plain_repr(label)}. Give it as text; the "
                    "labels of a column's values go in the column itself, as with Series.map."
                )
            if text := as_text(label).strip():
                found[name] = text
        tally = Counter(found.values())  # two columns of one label could not be told apart
        found = {n: text if tally[text] == 1 else f"{text} ({n})" for n, text in found.items()}
        return cls(found, time_unit and time_unit.strip())

    def of(self, name: Any) -> str:
        """A column's label, or else its name."""
        return self.labels.get(name, str(name))

    def expression(self, code: str) -> str:
        """A formula's factor without its syntax: 'Response = good' for I(m4 == "good")."""
        if code in self.labels:
            return self.labels[code]
        whole = re.fullmatch(r"\s*[IC]\((.*)\)\s*", code, re.DOTALL)
        if whole and _balanced(re.sub(_QUOTED, "", whole[1])):
            code = whole[1]

        def word(match: re.Match[str]) -> str:
            column, text, equals, name = match.groups()
            if column or text:
                return self.of(column[1:-1]) if column else text[1:-1]
            return "=" if equals else self.labels.get(name, name.removeprefix("np."))

        return _TOKEN.sub(word, code).strip()

    def term(self, name: str) -> str:
        """A variable, or a level of one that is written 'variable = level'."""
        column, equals, level = name.partition(" = ")
        return self.of(name) if name in self.labels else self.of(column) + equals + level

    @property
    def year(self) -> float | None:
        """A year in the unit of the times, if that is a shorter one."""
        return _A_YEAR.get((self.time_unit or "").casefold().removesuffix("s"))

    @property
    def time_axis(self) -> str:
        """The heading of a column of times, or of an axis."""
        return "Time" if self.time_unit is None else f"Time ({self.time_unit})"

    def time(self, value: float, in_years: bool = False) -> str:
        """'450 days', or 'time 450' if there is no unit. `in_years` adds any whole years."""
        shown, unit = time_text(value), self.time_unit
        if unit is None:
            return f"time {shown}"
        if unit.casefold().removesuffix("s") in (*_A_YEAR, "year", "hour", "minute"):
            unit = unit.removesuffix("s") + ("" if shown == "1" else "s")
        years = value / (self.year or 1)
        if in_years and self.year and round(years) and abs(years - round(years)) < 0.004:
            return f"{shown} {unit} ({round(years)} year{'' if round(years) == 1 else 's'})"
        return f"{shown} {unit}"


def _balanced(code: str) -> bool:
    """Whether no bracket closes before it opens, as one would inside 'I(a) + I(b)'."""
    return min(itertools.accumulate((c == "(") - (c == ")") for c in f" {code}")) >= 0
