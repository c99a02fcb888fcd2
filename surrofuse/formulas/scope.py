"""Find the caller's own functions and scalars that a formula names."""

from __future__ import annotations

import contextlib
import inspect
import pickle
import re
from collections.abc import Collection, Mapping
from numbers import Real
from types import FrameType
from typing import Any

from joblib import wrap_non_picklable_objects


class ScopedText(str):
    """A formula with the caller's values attached, so that it can be read in another process."""

    scope: dict[str, Any]

    @classmethod
    def capture(cls, text: str) -> ScopedText:
        """Attach the values that the text names, as the caller has them now."""
        if isinstance(text, cls):
            return text
        scoped = cls(text)
        namespaces = _caller_namespaces()
        scoped.scope = {
            name: namespace[name]
            for namespace in reversed(namespaces)
            for name in _names_in(text)
            if name in namespace
        }
        return scoped

    def keeping(self, used: Collection[str]) -> ScopedText:
        """Without the caller's data: a word such as the `df` of bs(x, df=4) captures a frame."""
        scoped = ScopedText(self)
        scoped.scope = {
            name: value
            for name, value in self.scope.items()
            if name in used or isinstance(value, str | Real) or _is_labels(value)
        }
        return scoped

    def __getstate__(self) -> dict[str, Any]:
        """A local function is saved by value. One that cannot be saved is undefined afterwards."""
        saved = {}
        for name, value in self.scope.items():
            with contextlib.suppress(Exception):
                saved[name] = pickle.dumps(wrap_non_picklable_objects([value], keep_wrapper=False))
        return {"saved": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.scope = {name: pickle.loads(value)[0] for name, value in state["saved"].items()}


def _is_labels(value: Any) -> bool:
    return isinstance(value, list | tuple | set) and all(isinstance(each, str) for each in value)


def _names_in(text: str) -> list[str]:
    return re.findall(r"[^\W\d]\w*", text)


def _caller_namespaces() -> list[Mapping[str, Any]]:
    """Where to look a name up, nearest first."""
    frame: FrameType | None = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("surrofuse."):
        frame = frame.f_back
    if frame is None:
        return []
    module = frame.f_globals
    frames = []
    while frame and frame.f_globals is module:
        frames.append(frame)
        frame = frame.f_back
    # A comprehension or lambda has a frame of its own, which lacks its function's variables.
    own = 1 + next((i for i, f in enumerate(frames) if not f.f_code.co_name.startswith("<")), 0)
    # Outer calls in the same script come last: they may have passed the formula to a helper.
    return [*(f.f_locals for f in frames[:own]), module, *(f.f_locals for f in frames[own:])]
