"""Run estimators on many draws of each scenario, and tabulate how they behave."""

import functools
import itertools
import warnings
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, fixed_seed, job_count, known_keywords, whole_number
from surrofuse.errors import FusionError, InferenceWarning
from surrofuse.inference.wald import critical_value
from surrofuse.parallel import run_pieces, stream
from surrofuse.simulation.batch import Outcome, run_batch
from surrofuse.simulation.cases import paper_case
from surrofuse.simulation.scenario import Scenario, generated
from surrofuse.simulation.specification import Specification

BATCH_ROWS = 70_000
"""About how many rows, over all its studies, one piece of work draws."""
MAX_BATCH = 100

Cell = tuple[Scenario, int, int]


@known_keywords
def run_study(
    scenarios: Scenario | int | Iterable[Scenario | int],
    estimators: Mapping[str, Specification],
    *,
    n_rct: int | Iterable[int] = 200,
    n_obs: int | Iterable[int] = 500,
    n_rep: int = 1000,
    alpha: float = 0.05,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Measure the bias, spread and coverage of estimators by simulation.

    All the estimators see the same draws. A row's numbers depend on the seed, the scenario's name
    and the sizes, but not on `n_jobs` or on what else the study holds.

    Parameters
    ----------
    scenarios : Scenario, int or a list of them
        An integer stands for that case of the paper.
    estimators : dict of Specification
        By the name to report.
    n_rct, n_obs : int or list of int
        Every pair is run.
    n_rep : int, default 1000
        The draws of each scenario at each pair of sizes.
    alpha : float, default 0.05
        For the intervals whose coverage is measured.
    seed, n_jobs, progress
        As for an estimator's `fit`. The seed is kept in the result's ``attrs["seed"]``.

    Returns
    -------
    DataFrame
        A row for each `scenario`, `n_rct`, `n_obs` and `estimator`, with `tau`, `bias`, `sd`,
        `rmse`, `mean_se` and `coverage`. Each measure has its Monte Carlo error, as in
        `bias_mcse`. Of the `n_rep` fits, the `separated` are kept, and the `failed` are left out.

    Raises
    ------
    FusionError
        If a scenario, a specification or a size cannot be used.

    Examples
    --------
    >>> import surrofuse as sf
    >>> from surrofuse.simulation import Specification, run_study
    >>> ipw = Specification(sf.IPW, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2")
    >>> table = run_study([1, 2], {"ipw": ipw}, n_rct=100, n_rep=200, seed=1)
    >>> table[["scenario", "bias", "sd", "mean_se", "coverage"]].round(3)
       scenario   bias     sd  mean_se  coverage
    0         1 -0.010  0.339    0.345     0.950
    1         2  0.038  0.905    0.913     0.965
    """
    if not isinstance(estimators, Mapping) or not all(
        isinstance(value, Specification) for value in estimators.values()
    ):
        raise FusionError("estimators must be a dict such as {'ipw': Specification(IPW, ...)}.")
    cells = list(
        itertools.product(
            [s if isinstance(s, Scenario) else paper_case(s) for s in _several(scenarios)],
            [whole_number("n_rct", n, least=4) for n in _several(n_rct)],
            [whole_number("n_obs", n, least=4) for n in _several(n_obs)],
        )
    )
    if not (cells and estimators):
        raise FusionError("The study is empty. Give at least one scenario, size and estimator.")
    n_rep, seed = whole_number("n_rep", n_rep, least=2), fixed_seed(seed)
    between("alpha", alpha, 0, 1)

    pieces = [(cell, batch) for cell in cells for batch in _batches(cell, n_rep)]
    results = run_pieces(
        functools.partial(_run_piece, dict(estimators), seed),
        pieces,
        [len(batch) for _, batch in pieces],
        label="Simulation",
        n_jobs=job_count(n_jobs),
        progress=progress,
    )
    records, parts = [], []
    for ((scenario, n1, n0), batch), part in zip(pieces, results, strict=True):
        parts.append(part)
        if batch.stop == n_rep:  # the cell's last batch
            for name in estimators:
                outcomes = [outcome for done in parts for outcome in done[name]]
                labels = {"scenario": scenario.name, "n_rct": n1, "n_obs": n0, "estimator": name}
                records.append(labels | _measure(outcomes, scenario, name, alpha))
            parts = []
    table = pd.DataFrame(records)
    table.attrs["seed"] = seed
    return table


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _batches(cell: Cell, n_rep: int) -> list[range]:
    size = int(np.clip(BATCH_ROWS // (cell[1] + cell[2]), 1, MAX_BATCH))
    return [range(start, min(start + size, n_rep)) for start in range(0, n_rep, size)]


def draw_stream(seed: int, cell: Cell, replicate: int) -> np.random.Generator:
    """The random stream of one draw."""
    scenario, n_rct, n_obs = cell
    return stream(seed, zlib.crc32(str(scenario.name).encode()), n_rct, n_obs, replicate)


def _run_piece(
    estimators: Mapping[str, Specification], seed: int, piece: tuple[Cell, range]
) -> dict[str, list[Outcome]]:
    (scenario, n_rct, n_obs), replicates = piece
    streams = [draw_stream(seed, piece[0], replicate) for replicate in replicates]
    draws = [generated(scenario, rng, n_rct, n_obs) for rng in streams]
    seeds = [fixed_seed(rng) for rng in streams]
    return {name: run_batch(scenario, spec, draws, seeds) for name, spec in estimators.items()}


def _measure(
    outcomes: list[Outcome], scenario: Scenario, name: str, alpha: float
) -> dict[str, Any]:
    """The performance measures and their Monte Carlo errors, none of which assumes normality."""
    good = [outcome for outcome in outcomes if outcome.failure is None]
    n, failed = len(good), len(outcomes) - len(good)
    if failed > 0.1 * len(outcomes):
        first = next(outcome.failure for outcome in outcomes if outcome.failure)
        message = (
            f"Estimator {name!r} failed on {failed:,} of {len(outcomes):,} draws of scenario "
            f"{scenario.name!r}. The first cause: {first}"
        )
        if n < 2:
            raise FusionError(message)
        warnings.warn(message, InferenceWarning, stacklevel=4)
    estimate, se, df = np.array([(o.estimate, o.se, o.df) for o in good]).T
    error = estimate - scenario.tau

    def mean_of(values: Any, root: bool = False) -> tuple[float, float]:
        mean, mcse = np.mean(values), np.std(values, ddof=1) / np.sqrt(n)
        return (np.sqrt(mean), mcse / (2 * np.sqrt(mean) or 1)) if root else (mean, mcse)

    measures = {
        "bias": mean_of(error),
        "sd": mean_of((error - error.mean()) ** 2 * n / (n - 1), root=True),
        "rmse": mean_of(error**2, root=True),
        "mean_se": mean_of(se),
        "coverage": mean_of(np.abs(error) <= critical_value(alpha, df) * se),
    }
    return {
        "tau": scenario.tau,
        **{key: value for key, (value, _) in measures.items()},
        **{f"{key}_mcse": mcse for key, (_, mcse) in measures.items()},
        "n_rep": len(outcomes),
        "failed": failed,
        "separated": sum(outcome.separated for outcome in good),
    }
