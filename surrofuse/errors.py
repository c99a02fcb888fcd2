"""The package's error, its named warnings, and the wording that their messages share."""

from __future__ import annotations

import contextlib
import difflib
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, SupportsInt

import numpy as np

from surrofuse.sources import OBS, TRIAL


class FusionError(ValueError):
    """Input that surrofuse refuses. The message gives the problem and then the fix.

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
    """Base class of every doubt about a fit. Each is repeated in the summary's notes.

    Examples
    --------
    >>> import surrofuse as sf
    >>> design = sf.simulation.paper_case(1).design(seed=1)
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sf.FusionWarning)  # stop at the first doubt
    ...     fit = sf.IPW(design, outcome="y ~ x1 + x2 + s", propensity=0.5).fit()
    """


class SeparationWarning(FusionWarning):
    """A model predicts some rows perfectly, so its coefficients have no finite estimate."""


class ConvergenceWarning(FusionWarning):
    """A model's iterations stopped before they converged."""


class OverlapWarning(FusionWarning):
    """The estimate rests on extrapolation, or on a few heavily weighted rows."""


class InputWarning(FusionWarning):
    """A column or a term can be fitted, but is probably not what was meant."""


class OutcomeWarning(FusionWarning):
    """The outcome may not suit the family that it is fitted with."""


class InferenceWarning(FusionWarning):
    """The standard errors are in doubt: bad resamples or learners, or few or ignored clusters."""


class AssumptionWarning(FusionWarning):
    """The trial's own outcomes contradict what the observational study predicts of them."""


@dataclass(frozen=True)
class Doubt:
    """A reason to distrust a result. Two are the same if all but their wording is."""

    category: type[FusionWarning]
    kind: str
    about: Hashable
    """The term, model, frame or arm that it concerns."""
    text: str = field(compare=False)
    private: str = field(default="", compare=False)
    """The words of `text` that point to single rows, and are kept out of a report."""

    def __str__(self) -> str:
        return f"{self.category.__name__}: {self.text}"

    def anonymous(self) -> Doubt:
        """The doubt without the labels of any rows, which may identify patients."""
        return (
            replace(self, text=self.text.replace(self.private, "a few rows"), private="")
            if self.private
            else self
        )


def warn_of(doubts: Iterable[Doubt], stacklevel: int = 4) -> None:
    """Raise each as a warning, at the line of the user's that called a public method."""
    for doubt in doubts:
        warnings.warn(doubt.text, doubt.category, stacklevel)


SOURCE_NAMES = {TRIAL: "trial", OBS: "observational"}
ROW_NAMES = {TRIAL: "trial {}", OBS: "observational {}", "followed": "trial {} with an outcome"}
"""What to call a source's rows, around a noun."""
ARM_NAMES = {1: "treated", 0: "control", None: "pooled"}


def count(number: SupportsInt, noun: str) -> str:
    """Say how many: '1 row', '1,200 rows'."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def count_of(number: SupportsInt, source: str, noun: str = "row") -> str:
    """Say how many of a source's: '3 trial rows with an outcome'."""
    return f"{int(number):,} " + ROW_NAMES[source].format(noun if number == 1 else f"{noun}s")


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Quote the first few values as a user would type them."""
    shown = [repr(plain(value)) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def in_words(items: Sequence[str], last: str = "and") -> str:
    """A list as a sentence has it: 'a, b and c'. Semicolons part items that have commas."""
    comma = "; " if any(", " in item for item in items) else ", "
    return f" {last} ".join(filter(None, [comma.join(items[:-1]), *items[-1:]]))


def plain(value: Any) -> Any:
    """Turn a numpy scalar into a Python one, and a whole float into an integer."""
    value = value.item() if isinstance(value, np.generic) else value
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def did_you_mean(name: Any, candidates: Iterable[Any]) -> str:
    """Suggest near names, whatever their case or outer spaces; empty if there is none."""
    folded = {str(other).strip().casefold(): other for other in candidates if other != name}
    wanted = str(name).strip().casefold()
    near = [wanted] if wanted in folded else difflib.get_close_matches(wanted, folded, cutoff=0.7)
    return f" Did you mean {' or '.join(repr(folded[key]) for key in near)}?" if near else ""


class MissingExtraError(FusionError, ImportError):
    """A feature needs a package that is not installed."""


@contextlib.contextmanager
def needing(extra: str, package: str, what: str) -> Iterator[None]:
    """Around an optional import, turn its failure into advice."""
    try:
        yield
    except ImportError:
        raise MissingExtraError(
            f"{what} need {package}, which is surrofuse's {extra!r} extra. Install it with: pip "
            f"install {package}"
        ) from None
