"""Write a document to a file, whole or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from surrofuse.arguments import plain_repr
from surrofuse.display.document import Document
from surrofuse.display.web_page import web_page
from surrofuse.errors import FusionError, needing


def destination(path: Any) -> tuple[Path, Callable[[Document], bytes]]:
    """The file and what renders it, or a refusal before any work is done."""
    if not isinstance(path, str | os.PathLike):
        raise FusionError(
            f"path={plain_repr(path)} cannot be used. Pass a name such as 'report.docx'."
        )
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".docx", ".html"):
        raise FusionError(
            f"A report cannot be written as {target.name!r}. End the name in .docx or .html."
        )
    if not target.parent.is_dir() or target.is_dir():
        raise FusionError(
            f"{str(target)!r} is a folder, or is in none. Make its folder, or choose another path."
        )
    if target.exists() and not os.access(target, os.W_OK):  # a rename would replace it all the same
        raise PermissionError(errno.EACCES, "The file is read-only", str(target))
    if target.suffix.lower() == ".html":
        return target, web_page
    with needing("word", "python-docx", "Word reports"):
        import docx  # noqa: F401

        from surrofuse.display.word import word_file
    return target, word_file


def save(target: Path, content: bytes) -> Path:
    """Write beside the file and then rename, so that a failure leaves the old one as it was."""
    real = target.resolve()
    draft = real.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        if real.exists():
            shutil.copymode(real, draft)
        draft.replace(real)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return target
