"""Capture the user's functions and constants that a formula names.

A formula such as "y ~ I(age > cutoff)" may use variables of the code that called surrofuse. They
are looked up on the call stack and stored with the formula's text, as its "scope". The formula can
then be read later or in another process, where that stack no longer exists.
"""

from __future__ import annotations

import contextlib
import inspect
import pickle
import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from types import FrameType
from typing import Any

from joblib import wrap_non_picklable_objects

IDENTIFIER = re.compile(r"[^\W\d]\w*")


class ScopedText(str):
    """The text of a formula, with the user's variables that it names."""

    scope: dict[str, Any]
    """The value of each of those variables, by name."""

    @classmethod
    def capture(cls, text: str) -> ScopedText:
        """Attach the current values of the user's variables, unless the text has a scope already.

        The text is not parsed, so every word in it that is also a variable's name is captured.
        """
        if isinstance(text, cls):
            return text
        names = IDENTIFIER.findall(text)
        scoped = cls(text)
        scoped.scope = {}
        # The nearest namespace is read last, so that its values replace those of the others.
        for namespace in reversed(_caller_namespaces()):
            scoped.scope.update({name: namespace[name] for name in names if name in namespace})
        return scoped

    def with_pruned_scope(self, used: Collection[str]) -> ScopedText:
        """Return a copy whose scope has only the `used` names, and strings, numbers and labels.

        This drops data that was captured by accident. For example, the word `df` in `bs(x, df=4)`
        captures a data frame of that name.
        """
        scoped = ScopedText(self)
        scoped.scope = {
            name: value
            for name, value in self.scope.items()
            if name in used or isinstance(value, str | Real) or _is_collection_of_strings(value)
        }
        return scoped

    def __getstate__(self) -> dict[str, Any]:
        """Pickle each variable separately, and omit any variable that cannot be pickled.

        joblib's wrapper saves a local function or a lambda by value, which pickle cannot do.
        """
        saved = {}
        for name, value in self.scope.items():
            with contextlib.suppress(Exception):
                saved[name] = pickle.dumps(wrap_non_picklable_objects([value], keep_wrapper=False))
        return {"saved": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Each value was saved inside a list of length one.
        self.scope = {name: pickle.loads(value)[0] for name, value in state["saved"].items()}


def _is_collection_of_strings(value: Any) -> bool:
    return isinstance(value, list | tuple | set) and all(isinstance(item, str) for item in value)


def _caller_namespaces() -> list[Mapping[str, Any]]:
    """Return the namespaces in which to look up a name, with the nearest first.

    They are the calling function's local variables, the global variables of its module, and then
    the local variables of outer calls in that module. The outer calls are included because one of
    them may have written the formula and passed it to a helper function.
    """
    frames = _caller_frames()
    if not frames:
        return []
    n_local = _count_local_frames(frames)
    local_namespaces = [frame.f_locals for frame in frames[:n_local]]
    outer_namespaces = [frame.f_locals for frame in frames[n_local:]]
    return [*local_namespaces, frames[0].f_globals, *outer_namespaces]


def _caller_frames() -> list[FrameType]:
    """Return the consecutive stack frames of the module that called surrofuse, innermost first.

    The package's frames are recognised by their module's name, so their number does not matter.
    But a frame of another library between them, such as a decorator's wrapper, would be mistaken
    for the user's frame.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("surrofuse."):
        frame = frame.f_back
    if frame is None:
        return []

    module_globals = frame.f_globals
    frames = []
    while frame is not None and frame.f_globals is module_globals:
        frames.append(frame)
        frame = frame.f_back
    return frames


def _count_local_frames(frames: Sequence[FrameType]) -> int:
    """Count the frames up to and including the first named function or module.

    A comprehension or a lambda can have a separate frame, with a name such as "<lambda>". That
    frame lacks the variables of the enclosing code, so both frames count as local.
    """
    for n_frames, frame in enumerate(frames, start=1):
        name = frame.f_code.co_name
        if name == "<module>" or not name.startswith("<"):
            return n_frames
    return 1
