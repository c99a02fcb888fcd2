"""Find the caller's own functions and scalars that a formula names."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from types import FrameType
from typing import Any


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
