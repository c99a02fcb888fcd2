"""Name columns and times in the user's words, as given by `labels=` and `time_unit=`."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from surrofuse.arguments import describe_value
from surrofuse.design.prose import in_sentence
from surrofuse.design.spelling import as_text, match_spelling
from surrofuse.display.numbers import format_time
from surrofuse.errors import FusionError

_QUOTED = r"""(?:"[^"]*"|'[^']*')"""
_TOKEN = re.compile(
    rf"Q\((?P<quoted_column>{_QUOTED})\)"
    rf"|(?P<string>{_QUOTED})"
    r"|(?P<equals>==)"
    r"|(?<![\w.])(?P<name>[^\W\d][\w.]*)"
)
"""Matches the pieces of a formula's code that are reworded for a reader."""

_UNITS_PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0}

_UNITS_WITH_PLURALS = (*_UNITS_PER_YEAR, "year", "hour", "minute", "second")

_WHOLE_YEAR_TOLERANCE = 0.004
"""A time this close to a whole number of years is called that number. It is about 1.5 days."""


@dataclass(frozen=True)
class Wording:
    """The user's words, for tables, figures and the report. Summaries do not use them."""

    labels: Mapping[str, str] = field(default_factory=dict)
    """The label of each column that has one."""
    time_unit: str | None = None
    """The unit of a censored outcome's times, such as "days"."""

    @classmethod
    def from_arguments(cls, labels: Any, time_unit: Any, columns: Collection[Any]) -> Wording:
        """Check the user's `labels=` and `time_unit=`, and return the wording that they give."""
        if labels is not None and not isinstance(labels, Mapping | pd.Series):
            raise FusionError(
                f"labels={describe_value(labels)} cannot be used. Pass a dict from a column's name "
                "to its label, such as {'gfr0': 'GFR at baseline'}."
            )
        if time_unit is not None:
            if not isinstance(time_unit, str) or not time_unit.strip():
                raise FusionError(
                    f"time_unit={describe_value(time_unit)} cannot be used. Pass the unit of the "
                    "times as a word, such as 'days'."
                )
            time_unit = _standardise_time_unit(time_unit)
        if labels is None:
            return cls({}, time_unit)
        return cls(_make_distinct(_read_labels(labels, columns)), time_unit)

    def column_label(self, name: Any) -> str:
        """Return a column's label, or its name if it has no label."""
        return self.labels.get(name, str(name))

    def label_in_sentence(self, name: Any) -> str:
        """Return a column's label as it is written in the middle of a sentence."""
        return self.in_sentence(self.column_label(name))

    def name_in_sentence(self, name: Any) -> str:
        """Return a column's label for a sentence that gives none of its values, so needs no unit.

        A closing parenthesis, as in "Age (years)", is removed unless it tells two labels apart.
        """
        if name not in self.labels:
            return self.label_in_sentence(name)
        short_label = _without_unit(self.labels[name])
        n_alike = sum(_without_unit(label) == short_label for label in self.labels.values())
        if n_alike > 1:
            return self.label_in_sentence(name)
        return self.in_sentence(short_label)

    def in_sentence(self, text: str) -> str:
        """Remove the capital from text that starts with a label, unless it belongs to a name."""
        return in_sentence(text, self.labels.values())

    def expression_label(self, code: str) -> str:
        """Reword a formula's code for a reader, with labels and without the formula's syntax.

        If the column m4 has the label "Response", I(m4 == "good") becomes 'Response = good'.
        """
        if code in self.labels:
            return self.labels[code]
        return _TOKEN.sub(self._reword_token, _without_wrapper(code)).strip()

    def _reword_token(self, token: re.Match[str]) -> str:
        """Return the words for one match of `_TOKEN`. Quotes and the prefix "np." are removed."""
        if token["quoted_column"]:
            return self.column_label(token["quoted_column"][1:-1])
        if token["string"]:
            return token["string"][1:-1]
        if token["equals"]:
            return "="
        name = token["name"]
        return self.labels.get(name, name.removeprefix("np."))

    def term_label(self, name: str) -> str:
        """Put a column's label in place of its name, in either 'column' or 'column = level'."""
        if name in self.labels:
            return self.column_label(name)
        column, equals, level = name.partition(" = ")
        if level.startswith(("<", ">", "≤", "≥")):
            # A level such as ">65" already has its own sign.
            equals = " "
        return self.column_label(column) + equals + level

    @property
    def year_length(self) -> float | None:
        """The length of a year in the time unit, or None unless that is days, weeks or months."""
        if self.time_unit is None:
            return None
        return _UNITS_PER_YEAR.get(self.time_unit.removesuffix("s"))

    @property
    def time_heading(self) -> str:
        """The heading of a time axis, or of a column of times."""
        return "Time" if self.time_unit is None else f"Time ({self.time_unit})"

    def format_time(self, value: float, in_years: bool = False) -> str:
        """Write a time as '450 days', or as 'time 450' if there is no unit.

        With `in_years`, a whole number of years is given too, as in '730 days (2 years)'.
        """
        number = format_time(value)
        unit = self.time_unit
        if unit is None:
            return f"time {number}"
        if number == "1" and unit.removesuffix("s") in _UNITS_WITH_PLURALS:
            unit = unit.removesuffix("s")
        text = f"{number} {unit}"

        if in_years and self.year_length is not None:
            years = value / self.year_length
            whole_years = round(years)
            if whole_years != 0 and abs(years - whole_years) < _WHOLE_YEAR_TOLERANCE:
                noun = "year" if whole_years == 1 else "years"
                text += f" ({whole_years} {noun})"
        return text


def _standardise_time_unit(unit: str) -> str:
    """Write a common unit such as "DAYS" or "Day" as "days". Any other unit stays as it is."""
    singular = unit.strip().casefold().removesuffix("s")
    return f"{singular}s" if singular in _UNITS_WITH_PLURALS else unit.strip()


def _read_labels(labels: Mapping[Any, Any] | pd.Series, columns: Collection[Any]) -> dict[str, str]:
    """Return the labels as text, without empty labels and the labels of absent columns."""
    texts = {}
    for given_name, label in labels.items():
        name = match_spelling(given_name, columns)
        if name not in columns or (pd.api.types.is_scalar(label) and pd.isna(label)):
            continue
        if not isinstance(label, str | bytes):
            raise FusionError(
                f"The label of column {name!r} is {describe_value(label)}. Give it as text; the "
                "labels of a column's values go in the column itself, as with Series.map."
            )
        text = as_text(label).strip()
        if text:
            texts[name] = text
    return texts


def _make_distinct(labels: Mapping[str, str]) -> dict[str, str]:
    """Add the column's name to a label that several columns share, to tell the columns apart."""
    n_columns = Counter(labels.values())
    return {
        name: label if n_columns[label] == 1 else f"{label} ({name})"
        for name, label in labels.items()
    }


def _without_unit(label: str) -> str:
    """Remove a parenthesis that ends a label and follows a space, as in "Age (years)"."""
    return re.sub(r"\s+\([^()]*\)$", "", label)


def _without_wrapper(code: str) -> str:
    """Remove an I(...) or a C(...) that encloses the whole of a formula's code."""
    wrapper = re.fullmatch(r"\s*[IC]\((.*)\)\s*", code, re.DOTALL)
    if wrapper is None:
        return code
    inside = wrapper[1]
    depth = 0
    for character in re.sub(_QUOTED, "", inside):
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        if depth < 0:
            # The first bracket closes before the end, as it does in 'I(a) + I(b)'.
            return code
    return inside
