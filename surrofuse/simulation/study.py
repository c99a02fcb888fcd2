"""Run a simulation study, and tabulate each estimator's bias, variability and coverage.

A setting is one scenario at one pair of sample sizes, and a draw is one simulated trial and
observational study. The draws of each setting are split into batches, which may run in parallel.
"""

import functools
import itertools
import warnings
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrofuse.arguments import (
    check_between,
    check_integer,
    check_keywords,
    check_n_jobs,
    resolve_seed,
)
from surrofuse.arrays import Array
from surrofuse.errors import FusionError, InferenceWarning
from surrofuse.inference.wald import critical_value
from surrofuse.parallel import random_stream, run_pieces
from surrofuse.simulation.batch import DrawResult, run_batch
from surrofuse.simulation.cases import paper_case
from surrofuse.simulation.scenario import Scenario, generate_draw
from surrofuse.simulation.specification import Specification

MAX_BATCH_ROWS = 70_000
MAX_BATCH_DRAWS = 100
"""A batch has as many draws as these two limits allow, and at least one."""

MAX_FAILED_SHARE = 0.1
"""A warning is raised if an estimator fails on more than this share of a setting's draws."""


class Setting(NamedTuple):
    """A scenario, with the sizes of the trial and the observational study."""

    scenario: Scenario
    n_rct: int
    n_obs: int


class DrawBatch(NamedTuple):
    """Some draws of one setting, which are generated and fitted together."""

    setting: Setting
    draw_numbers: range


class MonteCarloEstimate(NamedTuple):
    """A performance measure, with its Monte Carlo standard error."""

    value: float
    mcse: float


@check_keywords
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

    All the estimators are fitted to the same draws. The numbers in a row of the result depend on
    the seed, the scenario's name and the sample sizes. They do not depend on `n_jobs`, or on the
    other scenarios, sizes and estimators in the study.

    Parameters
    ----------
    scenarios : Scenario, int or a list of them
        The data-generating processes. An integer stands for that case of the paper.
    estimators : dict of Specification
        The estimators, each under the name that the result shows.
    n_rct : int or list of int, default 200
        The sizes of the trial.
    n_obs : int or list of int, default 500
        The sizes of the observational study. Each is combined with every size of the trial.
    n_rep : int, default 1000
        The number of draws of each scenario at each pair of sizes.
    alpha : float, default 0.05
        Coverage is measured for confidence intervals of level 1 - alpha.
    seed : int or numpy.random.Generator, optional
        The seed of the whole study. It is kept in the result's ``attrs["seed"]``.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, optional
        Whether to show a progress bar, as for an estimator's `fit`.

    Returns
    -------
    DataFrame
        A row for each `scenario`, `n_rct`, `n_obs` and `estimator`. It has the true effect `tau`,
        and the measures `bias`, `sd`, `rmse`, `mean_se` and `coverage`. Each measure's Monte Carlo
        standard error is in a column such as `bias_mcse`. Of the `n_rep` fits, `failed` counts
        those that gave no estimate, which the measures exclude. `separated` counts those in which
        a model had separation, which the measures include.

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
    settings = _list_settings(scenarios, n_rct, n_obs)
    if not (settings and estimators):
        raise FusionError("The study is empty. Give at least one scenario, size and estimator.")
    n_rep = check_integer("n_rep", n_rep, least=2)
    seed = resolve_seed(seed)
    check_between("alpha", alpha, 0, 1)

    batches = []
    for setting in settings:
        batches += _split_into_batches(setting, n_rep)
    batch_results = run_pieces(
        functools.partial(_draw_and_fit, dict(estimators), seed),
        batches,
        [len(batch.draw_numbers) for batch in batches],
        label="Simulation",
        n_jobs=check_n_jobs(n_jobs),
        progress=progress,
    )
    table = _tabulate(batches, batch_results, n_rep, alpha)
    table.attrs["seed"] = seed
    return table


def _list_settings(scenarios: Any, n_rct: Any, n_obs: Any) -> list[Setting]:
    """Check the user's scenarios and sample sizes, and list all their combinations."""
    scenarios = [
        scenario if isinstance(scenario, Scenario) else paper_case(scenario)
        for scenario in _as_list(scenarios)
    ]
    trial_sizes = [check_integer("n_rct", size, least=4) for size in _as_list(n_rct)]
    obs_sizes = [check_integer("n_obs", size, least=4) for size in _as_list(n_obs)]
    return [Setting(*values) for values in itertools.product(scenarios, trial_sizes, obs_sizes)]


def _as_list(value: Any) -> list[Any]:
    """Return the items of an iterable, or a list that holds a single value."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(value)
    return [value]


def _split_into_batches(setting: Setting, n_rep: int) -> list[DrawBatch]:
    """Split the draws of one setting into batches."""
    rows_per_draw = setting.n_rct + setting.n_obs
    size = int(np.clip(MAX_BATCH_ROWS // rows_per_draw, 1, MAX_BATCH_DRAWS))
    starts = range(0, n_rep, size)
    return [DrawBatch(setting, range(start, min(start + size, n_rep))) for start in starts]


def draw_stream(seed: int, setting: Setting, draw_number: int) -> np.random.Generator:
    """Return the random number generator of one draw, which does not depend on any other draw."""
    scenario, n_rct, n_obs = setting
    name_checksum = zlib.crc32(str(scenario.name).encode())
    return random_stream(seed, name_checksum, n_rct, n_obs, draw_number)


def _draw_and_fit(
    estimators: Mapping[str, Specification], seed: int, batch: DrawBatch
) -> dict[str, list[DrawResult]]:
    """Generate the draws of one batch, and return each estimator's results on them."""
    scenario, n_rct, n_obs = batch.setting
    generators = [draw_stream(seed, batch.setting, number) for number in batch.draw_numbers]
    draws = [generate_draw(scenario, rng, n_rct, n_obs) for rng in generators]
    fit_seeds = [resolve_seed(rng) for rng in generators]
    return {
        name: run_batch(scenario, specification, draws, fit_seeds)
        for name, specification in estimators.items()
    }


def _tabulate(
    batches: list[DrawBatch],
    batch_results: Iterable[dict[str, list[DrawResult]]],
    n_rep: int,
    alpha: float,
) -> pd.DataFrame:
    """Return a row for each setting and estimator. A setting is summarised as soon as it ends."""
    rows = []
    setting_results: dict[str, list[DrawResult]] = {}
    for batch, results_by_estimator in zip(batches, batch_results, strict=True):
        for name, results in results_by_estimator.items():
            setting_results.setdefault(name, []).extend(results)
        is_last_batch_of_setting = batch.draw_numbers.stop == n_rep
        if is_last_batch_of_setting:
            scenario, n_rct, n_obs = batch.setting
            labels = {"scenario": scenario.name, "n_rct": n_rct, "n_obs": n_obs}
            for name, results in setting_results.items():
                _report_failures(results, scenario, name)
                performance = _measure_performance(results, scenario.tau, alpha)
                rows.append({**labels, "estimator": name, **performance})
            setting_results = {}
    return pd.DataFrame(rows)


def _report_failures(results: list[DrawResult], scenario: Scenario, estimator_name: str) -> None:
    """Warn if many fits failed, or raise an error if fewer than two of them succeeded."""
    failures = [result.failure for result in results if result.failure is not None]
    if len(failures) <= MAX_FAILED_SHARE * len(results):
        return
    message = (
        f"Estimator {estimator_name!r} failed on {len(failures):,} of {len(results):,} draws of "
        f"scenario {scenario.name!r}. The first cause: {failures[0]}"
    )
    if len(results) - len(failures) < 2:
        raise FusionError(message)
    # The stack level points to the code that called `run_study`.
    warnings.warn(message, InferenceWarning, stacklevel=5)


def _measure_performance(results: list[DrawResult], tau: float, alpha: float) -> dict[str, Any]:
    """Return the performance measures and their Monte Carlo errors, without assuming normality."""
    successes = [result for result in results if result.failure is None]
    n = len(successes)
    estimate, se, df = np.array([(fit.estimate, fit.se, fit.df) for fit in successes]).T
    error = estimate - tau
    measures = {
        "bias": _mean(error),
        "sd": _root_of_mean((error - error.mean()) ** 2 * n / (n - 1)),
        "rmse": _root_of_mean(error**2),
        "mean_se": _mean(se),
        "coverage": _mean(np.abs(error) <= critical_value(alpha, df) * se),
    }
    return {
        "tau": tau,
        **{name: measure.value for name, measure in measures.items()},
        **{f"{name}_mcse": measure.mcse for name, measure in measures.items()},
        "n_rep": len(results),
        "failed": len(results) - n,
        "separated": sum(fit.separated for fit in successes),
    }


def _mean(values: Array) -> MonteCarloEstimate:
    """Return the mean of one value for each draw, with its standard error."""
    mcse = np.std(values, ddof=1) / np.sqrt(len(values))
    return MonteCarloEstimate(float(np.mean(values)), mcse)


def _root_of_mean(values: Array) -> MonteCarloEstimate:
    """Return the square root of the mean, with its standard error by the delta method."""
    mean = _mean(values)
    root = np.sqrt(mean.value)
    if root == 0:
        return mean
    return MonteCarloEstimate(root, mean.mcse / (2 * root))
