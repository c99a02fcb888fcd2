"""Seeded work in pieces, through joblib, with a progress bar."""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

Piece = TypeVar("Piece")
Value = TypeVar("Value")

QUIET_SECONDS = 2.0
"""How long a run may take before a bar appears unasked."""


def stream(seed: int, *key: int) -> np.random.Generator:
    """The random stream of one piece of work. It depends on the key, never on the worker."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def run_pieces(
    work: Callable[[Piece], Value],
    pieces: Sequence[Piece],
    sizes: Sequence[int],
    *,
    label: str,
    n_jobs: int | None,
    progress: bool | None,
) -> Iterator[Value]:
    """Yield `work(piece)` for each piece, in order. `sizes` are the bar's steps."""
    bar = _bar(sum(sizes), label, progress)
    # Libraries change the warning filters in passing, and threads can leave them changed.
    with bar, one_blas_thread(), warnings.catch_warnings():
        tasks = [delayed(_on_one_thread)(work, piece) for piece in pieces]
        # Closing the generator is what stops joblib's workers after an interrupt.
        with closing(_as_they_come(tasks, n_jobs)) as values:
            for value, size in zip(values, sizes, strict=True):
                bar.update(size)
                yield value


def with_progress(items: Collection[Piece], label: str, progress: bool | None) -> Iterator[Piece]:
    """Yield the items of a loop, with a bar if it turns out to be slow."""
    bar, start = None, time.monotonic()
    try:
        for done, item in enumerate(items):
            if bar is not None:
                bar.update()
            elif _may_show_bar(progress) and time.monotonic() - start > QUIET_SECONDS:
                bar = _tqdm()(total=len(items), desc=label, initial=done)
            yield item
        if bar is not None:
            bar.update()
    finally:
        if bar is not None:
            bar.close()


def _bar(total: int, label: str, progress: bool | None) -> Any:
    delay = 0 if progress else QUIET_SECONDS
    return _tqdm()(total=total, desc=label, disable=not _may_show_bar(progress), delay=delay)


def _may_show_bar(progress: bool | None) -> bool:
    """Check that a bar is allowed and has somewhere to go. Under pythonw, sys.stderr is None."""
    has_stream = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    return has_stream and progress is not False


@functools.cache
def _tqdm() -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm draws a text bar in Jupyter, which serves as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm


def _as_they_come(tasks: list[Any], n_jobs: int | None) -> Generator[Any, None, None]:
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # this backend gives its results only all at once
        with Parallel(n_jobs=n_jobs) as parallel:
            step = 4 * effective_n_jobs(n_jobs)
            for start in range(0, len(tasks), step):
                yield from parallel(tasks[start : start + step])
    else:
        yield from parallel(tasks)


def _on_one_thread(work: Callable[[Piece], Value], piece: Piece) -> Value:
    # BLAS splits sums by its thread count, which would make the last digits depend on n_jobs.
    with one_blas_thread():
        return work(piece)


def one_blas_thread() -> Any:
    """A context in which sums come out the same to the last digit, on any number of cores."""
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> Any:
    return ThreadpoolController()
