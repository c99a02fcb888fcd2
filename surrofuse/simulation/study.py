"""Run a simulation study, and return its draws or each estimator's bias, spread and coverage.

A setting is one scenario at one pair of sample sizes, and a draw is one simulated trial and
observational study. The draws of each setting are split into batches, which may run in parallel.
"""

import functools
import itertools
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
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
from surrofuse.simulation.batch import VARIANCE_PARTS, DrawResult, run_batch
from surrofuse.simulation.cases import paper_case
from surrofuse.simulation.scenario import Scenario, generate_draw
from surrofuse.simulation.specification import Specification

MAX_BATCH_ROWS = 70_000
MAX_BATCH_DRAWS = 100
"""A batch has as many draws as these two limits allow, and at least one."""

MAX_FAILED_SHARE = 0.1
"""A warning is raised if an estimator fails on more than this share of a setting's draws."""

LABELS = ["scenario", "n_rct", "n_obs", "estimator"]


class Setting(NamedTuple):
    """A scenario, with the sizes of the trial and the observational study."""

    scenario: Scenario
    n_rct: int
    n_obs: int


class DrawBatch(NamedTuple):
    """Some draws of one setting, which are generated and fitted together."""

    setting: Setting
    draw_numbers: range


class Study(NamedTuple):
    """The arguments of `run_study` or `run_draws`, once they have been checked."""

    settings: list[Setting]
    estimators: dict[str, Specification]
    n_rep: int
    alpha: float
    seed: int
    n_jobs: int | None
    progress: bool | None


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
    other scenarios, sizes and estimators in the study. `run_draws` returns the draws themselves.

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
        If a scenario, a specification or a size cannot be used, or if an estimator succeeds on
        fewer than two draws.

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
    study = _read_study(scenarios, estimators, n_rct, n_obs, n_rep, alpha, seed, n_jobs, progress)
    rows = []
    for draws in _simulate(study, with_parts=False):
        _report_failures(draws)
        rows.append(_measure_performance(draws))
    table = pd.DataFrame(rows)
    table.attrs["seed"] = study.seed
    return table


@check_keywords
def run_draws(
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
    """Simulate as `run_study` does, but return the estimate from every draw.

    A draw is one simulated trial and observational study. With the same arguments and seed, these
    are the draws that `run_study` summarises.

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
        The confidence intervals have the level 1 - alpha.
    seed : int or numpy.random.Generator, optional
        The seed of the whole study. It is kept in the result's ``attrs["seed"]``.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool, optional
        Whether to show a progress bar, as for an estimator's `fit`.

    Returns
    -------
    DataFrame
        A row for each `scenario`, `n_rct`, `n_obs`, `estimator` and `draw`. The draws are numbered
        from 0, and all the estimators are fitted to the same ones. A row has the true effect `tau`,
        and the fit's `estimate`, `se`, `ci_lower` and `ci_upper`. `V1`, `V2` and `V_obs` are the
        fit's `variance_components`, which are those of the plug-in variance whatever `cov_type` is.
        `separated` says whether a model had separation. If the fit failed, `failure` has the error
        message and the fit's numbers are NaN. Otherwise `failure` is None.

    Raises
    ------
    FusionError
        If a scenario, a specification or a size cannot be used, or if an estimator succeeds on
        fewer than two draws.

    Examples
    --------
    >>> import surrofuse as sf
    >>> from surrofuse.simulation import Specification, run_draws
    >>> ipw = Specification(sf.IPW, outcome="y ~ x1 + x2 + s", propensity="t ~ x1 + x2")
    >>> draws = run_draws(1, {"ipw": ipw}, n_rep=3, seed=1)
    >>> draws[["draw", "tau", "estimate", "se", "ci_lower", "ci_upper"]].round(2)
       draw  tau  estimate    se  ci_lower  ci_upper
    0     0  2.0      2.45  0.23      2.01      2.90
    1     1  2.0      1.87  0.25      1.38      2.37
    2     2  2.0      1.99  0.22      1.55      2.43
    """
    study = _read_study(scenarios, estimators, n_rct, n_obs, n_rep, alpha, seed, n_jobs, progress)
    tables = []
    for draws in _simulate(study, with_parts=True):
        _report_failures(draws)
        tables.append(draws)
    table = pd.concat(tables, ignore_index=True)
    table.attrs["seed"] = study.seed
    return table


def _read_study(
    scenarios: Any,
    estimators: Any,
    n_rct: Any,
    n_obs: Any,
    n_rep: Any,
    alpha: Any,
    seed: Any,
    n_jobs: Any,
    progress: bool | None,
) -> Study:
    """Check the user's arguments."""
    if not isinstance(estimators, Mapping) or not all(
        isinstance(value, Specification) for value in estimators.values()
    ):
        raise FusionError("estimators must be a dict such as {'ipw': Specification(IPW, ...)}.")
    settings = _list_settings(scenarios, n_rct, n_obs)
    if not (settings and estimators):
        raise FusionError("The study is empty. Give at least one scenario, size and estimator.")
    return Study(
        settings,
        dict(estimators),
        n_rep=check_integer("n_rep", n_rep, least=2),
        alpha=check_between("alpha", alpha, 0, 1),
        seed=resolve_seed(seed),
        n_jobs=check_n_jobs(n_jobs),
        progress=progress,
    )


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


def _simulate(study: Study, with_parts: bool) -> Iterator[pd.DataFrame]:
    """Yield a table of draws for each setting and estimator, as soon as the setting has been run.

    `with_parts` asks for the parts of the plug-in variance, which are otherwise NaN.
    """
    batches = []
    for setting in study.settings:
        batches += _split_into_batches(setting, study.n_rep)
    batch_results = run_pieces(
        functools.partial(_draw_and_fit, study.estimators, study.seed, with_parts),
        batches,
        [len(batch.draw_numbers) for batch in batches],
        label="Simulation",
        n_jobs=study.n_jobs,
        progress=study.progress,
    )
    setting_results: dict[str, list[DrawResult]] = {}
    for batch, results_by_estimator in zip(batches, batch_results, strict=True):
        for name, results in results_by_estimator.items():
            setting_results.setdefault(name, []).extend(results)
        is_last_batch_of_setting = batch.draw_numbers.stop == study.n_rep
        if is_last_batch_of_setting:
            for name, results in setting_results.items():
                yield _tabulate_draws(batch.setting, name, results, study.alpha)
            setting_results = {}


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
    estimators: Mapping[str, Specification], seed: int, with_parts: bool, batch: DrawBatch
) -> dict[str, list[DrawResult]]:
    """Generate the draws of one batch, and return each estimator's results on them."""
    scenario, n_rct, n_obs = batch.setting
    generators = [draw_stream(seed, batch.setting, number) for number in batch.draw_numbers]
    draws = [generate_draw(scenario, rng, n_rct, n_obs) for rng in generators]
    # Each draw's seed for fitting comes from its own generator, after its data have been drawn.
    fit_seeds = [resolve_seed(rng) for rng in generators]
    return {
        name: run_batch(scenario, specification, draws, fit_seeds, with_parts)
        for name, specification in estimators.items()
    }


def _tabulate_draws(
    setting: Setting, estimator_name: str, results: list[DrawResult], alpha: float
) -> pd.DataFrame:
    """Return a row for each draw of one setting, with one estimator's results."""
    estimate, se, df = np.array([(fit.estimate, fit.se, fit.df) for fit in results]).T
    half_width = critical_value(alpha, df) * se
    variance_parts = np.array([fit.variance_parts for fit in results]).T
    return pd.DataFrame(
        {
            "scenario": [setting.scenario.name] * len(results),
            "n_rct": setting.n_rct,
            "n_obs": setting.n_obs,
            "estimator": [estimator_name] * len(results),
            "draw": np.arange(len(results)),
            "tau": setting.scenario.tau,
            "estimate": estimate,
            "se": se,
            "ci_lower": estimate - half_width,
            "ci_upper": estimate + half_width,
            **dict(zip(VARIANCE_PARTS, variance_parts, strict=True)),
            "separated": [bool(fit.separated) for fit in results],
            "failure": pd.Series([fit.failure for fit in results], dtype=object),
        }
    )


def _get_labels(draws: pd.DataFrame) -> dict[str, Any]:
    """Return the setting and the estimator that a table of draws belongs to."""
    return draws[LABELS].head(1).to_dict("records")[0]


def _report_failures(draws: pd.DataFrame) -> None:
    """Warn if many fits failed, or raise an error if fewer than two of them succeeded."""
    failures = draws["failure"].dropna()
    if len(failures) <= MAX_FAILED_SHARE * len(draws):
        return
    labels = _get_labels(draws)
    message = (
        f"Estimator {labels['estimator']!r} failed on {len(failures):,} of {len(draws):,} draws of "
        f"scenario {labels['scenario']!r}. The first cause: {failures.iloc[0]}"
    )
    if len(draws) - len(failures) < 2:
        raise FusionError(message)
    # The stack level points to the code that called `run_study` or `run_draws`.
    warnings.warn(message, InferenceWarning, stacklevel=4)


def _measure_performance(draws: pd.DataFrame) -> dict[str, Any]:
    """Return the performance measures and their Monte Carlo errors, without assuming normality."""
    successes = draws[draws["failure"].isna()]
    n = len(successes)
    tau = draws["tau"].iloc[0]
    error = successes["estimate"].to_numpy() - tau
    is_covered = (successes["ci_lower"] <= tau) & (tau <= successes["ci_upper"])
    measures = {
        "bias": _mean(error),
        "sd": _root_of_mean((error - error.mean()) ** 2 * n / (n - 1)),
        "rmse": _root_of_mean(error**2),
        "mean_se": _mean(successes["se"].to_numpy()),
        "coverage": _mean(is_covered.to_numpy()),
    }
    return {
        **_get_labels(draws),
        "tau": tau,
        **{name: measure.value for name, measure in measures.items()},
        **{f"{name}_mcse": measure.mcse for name, measure in measures.items()},
        "n_rep": len(draws),
        "failed": len(draws) - n,
        "separated": successes["separated"].sum(),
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
