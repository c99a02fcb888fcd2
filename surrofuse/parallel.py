"""Run long computations in pieces, in parallel through joblib, and show a progress bar.

The results do not depend on the number of workers, provided that each piece takes its random
numbers from `random_stream`. A piece's linear algebra always runs on one thread.

The argument `progress` is False for no bar. With None, a bar appears only if the work is slow.
"""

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
"""Work that takes longer than this gets a progress bar, even if the user did not ask for one."""

TASKS_PER_WORKER = 4
"""If joblib cannot return results one at a time, each batch has this many tasks per worker."""


def random_stream(seed: int, *key: int) -> np.random.Generator:
    """Return the random generator for the piece of work that `key` identifies.

    It depends only on the seed and the key, and never on the worker that runs the piece.
    """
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
    """Yield `work(piece)` for each piece, in order, using `n_jobs` workers.

    `sizes` says how far each piece advances the progress bar, and `label` is the bar's title. With
    `progress=True`, the bar appears at once.
    """
    bar = _import_tqdm()(
        total=sum(sizes),
        desc=label,
        disable=not _may_show_bar(progress),
        delay=0 if progress else QUIET_SECONDS,
    )
    # Some libraries change the warning filters temporarily, and in threads the change can persist.
    # `catch_warnings` restores the user's filters.
    with bar, one_blas_thread(), warnings.catch_warnings():
        tasks = [delayed(_run_on_one_thread)(work, piece) for piece in pieces]
        # Closing the generator is what stops joblib's workers after an interrupt.
        with closing(_run_tasks(tasks, n_jobs)) as results:
            for result, size in zip(results, sizes, strict=True):
                bar.update(size)
                yield result


def with_progress(items: Collection[Piece], label: str, progress: bool | None) -> Iterator[Piece]:
    """Yield the items of an ordinary loop, and show a bar if the loop turns out to be slow."""
    bar = None
    start = time.monotonic()
    try:
        for n_done, item in enumerate(items):
            if bar is not None:
                bar.update()
            elif _may_show_bar(progress) and time.monotonic() - start > QUIET_SECONDS:
                bar = _import_tqdm()(total=len(items), desc=label, initial=n_done)
            yield item
        if bar is not None:
            bar.update()
    finally:
        if bar is not None:
            bar.close()


def one_blas_thread() -> Any:
    """Return a context manager that limits the linear algebra library (BLAS) to one thread.

    BLAS splits a sum among its threads. Without this limit, the last digits of a result would
    depend on the number of cores and on `n_jobs`.
    """
    return _thread_controller().limit(limits=1, user_api="blas")


def _run_on_one_thread(work: Callable[[Piece], Value], piece: Piece) -> Value:
    """Run one piece. The worker may be another process, so it limits its own BLAS threads."""
    with one_blas_thread():
        return work(piece)


def _run_tasks(tasks: list[Any], n_jobs: int | None) -> Generator[Any, None, None]:
    """Run joblib tasks, and yield their results in order as they become available."""
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # This backend returns its results only all at once. Small batches keep the bar moving.
        with Parallel(n_jobs=n_jobs) as parallel:
            batch_size = TASKS_PER_WORKER * effective_n_jobs(n_jobs)
            for start in range(0, len(tasks), batch_size):
                yield from parallel(tasks[start : start + batch_size])
    else:
        yield from parallel(tasks)


def _may_show_bar(progress: bool | None) -> bool:
    """Say whether a bar is allowed and can be printed. Under pythonw, sys.stderr is None."""
    has_stream = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    return has_stream and progress is not False


@functools.cache
def _import_tqdm() -> Any:
    """Return the class of progress bar that suits the environment: a terminal or Jupyter."""
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm draws a text bar in Jupyter, which works just as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm
    return tqdm


@functools.cache
def _thread_controller() -> Any:
    """Return this process's controller of thread pools, which is created only once."""
    return ThreadpoolController()
