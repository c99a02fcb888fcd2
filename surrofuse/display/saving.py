"""Save a written report as an HTML or Word file, without ever leaving a partly written file."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from surrofuse.arguments import describe_value
from surrofuse.display.document import Document
from surrofuse.display.web_page import render_web_page
from surrofuse.errors import FusionError, optional_import


def check_destination(path: Any) -> tuple[Path, Callable[[Document], bytes]]:
    """Check the user's path, and return it with the function that renders its file format.

    This is called before the report is built, so that a bad path or a missing package raises an
    error before any slow work is done.
    """
    target = _check_path(path)
    if target.suffix.lower() == ".html":
        return target, render_web_page
    with optional_import("python-docx", extra="word", needed_for="Word reports"):
        import docx  # noqa: F401

        from surrofuse.display.word import render_word_file
    return target, render_word_file


def save_atomically(target: Path, content: bytes) -> Path:
    """Write the content to `target`, and return that path.

    The content goes to a temporary file in the same folder, which is then renamed. If anything
    fails, an existing file therefore stays as it was.
    """
    # If the target is a symbolic link, the file that it points to is replaced.
    resolved = target.resolve()
    temporary = resolved.with_name(f".{uuid.uuid4().hex}.part")
    try:
        temporary.write_bytes(content)
        if resolved.exists():
            shutil.copymode(resolved, temporary)
        temporary.replace(resolved)
    except OSError as error:
        if error.errno is None:
            raise
        # The message should name the user's file, and not the temporary one.
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    return target


def _check_path(path: Any) -> Path:
    """Check that the path names a .docx or .html file that may be written, and return it."""
    if not isinstance(path, str | os.PathLike):
        raise FusionError(
            f"path={describe_value(path)} cannot be used. Pass a name such as 'report.docx'."
        )
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".docx", ".html"):
        raise FusionError(
            f"A report cannot be written as {target.name!r}. End the name in .docx or .html."
        )
    if target.is_dir():
        raise FusionError(f"{str(target)!r} is a folder, not a file. Choose another path.")
    if not target.parent.is_dir():
        raise FusionError(
            f"The folder {str(target.parent)!r} does not exist. Create the folder, or choose "
            "another path."
        )
    # `save_atomically` renames a temporary file, which would replace even a read-only file.
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "The file is read-only", str(target))
    return target
