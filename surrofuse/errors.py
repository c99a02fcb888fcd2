"""The package's error and warning classes, and the functions that help to word their messages."""

from __future__ import annotations

import contextlib
import difflib
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, SupportsInt

import numpy as np

from surrofuse.sources import OBS, TRIAL, TRIAL_WITH_OUTCOME


class FusionError(ValueError):
    """The error for input that cannot be used. Its message gives the problem and then the fix.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> try:
    ...     sf.IPW(design, outcome="y ~ x1 + x2", propensity=0.5)
    ... except sf.FusionError as error:
    ...     print(error)
    The outcome formula 'y ~ x1 + x2' has no surrogate, ...
    """


class FusionWarning(UserWarning):
    """The base class of all warnings about a fit. Each is repeated in the summary's notes.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sf.FusionWarning)  # stop at the first warning
    ...     fit = sf.IPW(design, outcome="y ~ x1 + x2 + s", propensity=0.5).fit()
    """


class SeparationWarning(FusionWarning):
    """A model predicts some rows perfectly, so its coefficients have no finite estimate."""


class ConvergenceWarning(FusionWarning):
    """A model's iterations stopped before they converged."""


class OverlapWarning(FusionWarning):
    """The estimate depends on extrapolation, or on a few heavily weighted rows."""


class InputWarning(FusionWarning):
    """A column or a term can be fitted, but is probably not what was meant."""


class OutcomeWarning(FusionWarning):
    """The outcome may not suit the family that it is fitted with."""


class InferenceWarning(FusionWarning):
    """The standard errors may be unreliable.

    Possible causes are failed bootstrap resamples, machine-learning models that fit poorly, too few
    clusters, and clustering that the analysis ignores.
    """


class AssumptionWarning(FusionWarning):
    """The outcomes observed in the trial contradict the observational study's predictions."""


@dataclass(frozen=True)
class Doubt:
    """A warning about a result, kept as data until it is raised or printed.

    Two of these compare equal if they differ only in their wording.
    """

    category: type[FusionWarning]
    kind: str
    """A short identifier of the problem that was found."""
    about: Hashable
    """The term, model, data frame or arm that has the problem."""
    text: str = field(compare=False)
    """The message."""
    row_labels: str = field(default="", compare=False)
    """The part of the message that names individual rows. A written report leaves it out."""
    in_every_imputation: bool = field(default=True, compare=False)
    """This is False for a pooled result's warning that only some of the imputations raised."""

    def __str__(self) -> str:
        return f"{self.category.__name__}: {self.text}"

    def without_row_labels(self) -> Doubt:
        """Return the warning without any row labels, since they may identify patients."""
        if not self.row_labels:
            return self
        return replace(self, text=self.text.replace(self.row_labels, "a few rows"), row_labels="")


def raise_warnings(doubts: Iterable[Doubt], stacklevel: int = 4) -> None:
    """Raise the warnings, and attribute them to the user's line that called a public method.

    The default `stacklevel` skips this function, the public method, and the decorator that checks
    the method's keywords.
    """
    for doubt in doubts:
        warnings.warn(doubt.text, doubt.category, stacklevel)


class MissingExtraError(FusionError, ImportError):
    """A feature needs an optional package that is not installed."""


@contextlib.contextmanager
def optional_import(package: str, extra: str, needed_for: str) -> Iterator[None]:
    """Turn a failed import in the `with` block into an error that says what to install.

    `extra` is the optional dependency group that has the package. `needed_for` is a plural noun
    that starts the message, such as "Plots".
    """
    try:
        yield
    except ImportError:
        raise MissingExtraError(
            f"{needed_for} need {package}, which is surrofuse's {extra!r} extra. Install it with: "
            f"pip install {package}"
        ) from None


SOURCE_NAMES = {TRIAL: "trial", OBS: "observational"}
"""The adjective for each study in a message."""

ROW_NAMES = {
    TRIAL: "trial {}",
    OBS: "observational {}",
    TRIAL_WITH_OUTCOME: "trial {} with an outcome",
}
"""The phrase for each group of rows. The braces take a noun, such as "rows" or "clusters"."""

ARM_NAMES = {1: "treated", 0: "control", None: "pooled"}
"""The adjective for each arm. The key None stands for both arms together."""


def format_count(number: SupportsInt, noun: str) -> str:
    """Write a count with its noun, such as '1 row' or '1,200 rows'."""
    return f"{int(number):,} {_inflect(noun, number)}"


def format_source_count(number: SupportsInt, source: str, noun: str = "row") -> str:
    """Write a count in one of the groups of `ROW_NAMES`, such as '3 trial rows with an outcome'."""
    return f"{int(number):,} " + ROW_NAMES[source].format(_inflect(noun, number))


def _inflect(noun: str, number: SupportsInt) -> str:
    """Put a regular noun in the plural, unless the number is 1."""
    return noun if number == 1 else f"{noun}s"


def format_values(values: Iterable[Any], most: int = 5) -> str:
    """List the first few values as a user would type them, such as "'a', 'b' and 3 more"."""
    quoted = [repr(to_python_scalar(value)) for value in values]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most:,} more"
    return text


def join_words(items: Sequence[str], last: str = "and") -> str:
    """Join items as in a sentence: 'a, b and c'. If an item has a comma, semicolons are used."""
    separator = "; " if any(", " in item for item in items) else ", "
    parts = [separator.join(items[:-1]), *items[-1:]]
    return f" {last} ".join(part for part in parts if part)


def to_python_scalar(value: Any) -> Any:
    """Turn a numpy scalar into a Python one, and a float such as 2.0 into an integer."""
    if isinstance(value, np.generic):
        value = value.item()
    # From 2**53 on, every float is an integer, but its last digits are rounding error.
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value


def did_you_mean(name: Any, candidates: Iterable[Any]) -> str:
    """Return a sentence that suggests the candidates which resemble a misspelt name.

    The comparison ignores case and surrounding spaces. The sentence starts with a space, so that it
    can be appended to a message. If no candidate is similar, the result is an empty string.
    """
    by_spelling = {
        str(candidate).strip().casefold(): candidate
        for candidate in candidates
        if candidate != name
    }
    spelling = str(name).strip().casefold()
    if spelling in by_spelling:
        matches = [spelling]
    else:
        matches = difflib.get_close_matches(spelling, by_spelling, cutoff=0.7)
    if not matches:
        return ""
    suggestions = " or ".join(repr(by_spelling[match]) for match in matches)
    return f" Did you mean {suggestions}?"
