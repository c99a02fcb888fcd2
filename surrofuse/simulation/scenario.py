"""A simulation scenario, which draws a trial and an observational study with a known effect."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arguments import check_between, check_integer, check_keywords, resolve_seed
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError

Draw = tuple[Any, Any]
"""One simulated trial and observational study. Each is a data frame or a dictionary of arrays."""

Generate = Callable[[np.random.Generator, int, int], Draw]


class Scenario:
    """A data-generating process and its true effect.

    Parameters
    ----------
    name : str or int
        The scenario's label in the table from `run_study`. The random numbers that `run_study`
        uses for the scenario also depend on its name.
    generate : callable
        `generate(rng, n_rct, n_obs)` returns the trial and the observational study. Each is a data
        frame or a dict of arrays, which is faster. All its random numbers must come from `rng`.
    tau : float
        The true effect, in the population that the estimators will target.
    treatment : str, default "t"
        The name of the treatment column.
    surrogates : str or list of str, default "s"
        The names of the surrogate columns.
    treated : optional
        The label of the treated arm, as for `FusionDesign`.
    cluster : str, optional
        The name of a column that identifies clusters, as for `FusionDesign`.
    control : optional
        The label of the control arm, as for `FusionDesign`.
    weights : str, optional
        The name of a column of sampling weights, as for `FusionDesign`.

    Examples
    --------
    >>> import surrofuse as sf
    >>> def generate(rng, n_rct, n_obs):
    ...     def study(n):
    ...         t = rng.integers(2, size=n)
    ...         return {"t": t, "s": t + rng.normal(size=n)}
    ...     rct, obs = study(n_rct), study(n_obs)
    ...     return rct, obs | {"y": 2 * obs["s"] + rng.normal(size=n_obs)}
    >>> sf.simulation.Scenario("mine", generate, tau=2)
    Scenario('mine', tau=2)
    """

    @check_keywords
    def __init__(
        self,
        name: str | int,
        generate: Generate,
        *,
        tau: float,
        treatment: str = "t",
        surrogates: str | Sequence[str] = "s",
        treated: Any = None,
        cluster: str | None = None,
        control: Any = None,
        weights: str | None = None,
    ) -> None:
        if not callable(generate):
            raise FusionError("generate must be a function of (rng, n_rct, n_obs).")
        self.name = name
        self.tau = check_between("tau", tau)
        self._generate = generate
        self._design_options: dict[str, Any] = {
            "treatment": treatment,
            "surrogates": surrogates,
            "treated": treated,
            "cluster": cluster,
            "control": control,
            "weights": weights,
        }

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, tau={self.tau:.4g})"

    @check_keywords
    def draw(
        self, n_rct: int = 200, n_obs: int = 500, seed: int | np.random.Generator | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw one trial and one observational study.

        Parameters
        ----------
        n_rct : int, default 200
            The number of rows in the trial.
        n_obs : int, default 500
            The number of rows in the observational study.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers, or the generator to draw them from.

        Returns
        -------
        rct, obs : DataFrame
            The trial and the observational study.

        Raises
        ------
        FusionError
            If a size is not a positive integer.
        """
        if not isinstance(seed, np.random.Generator):
            seed = resolve_seed(seed)
        rng = np.random.default_rng(seed)
        n_rct = check_integer("n_rct", n_rct, least=1)
        n_obs = check_integer("n_obs", n_obs, least=1)
        rct, obs = generate_draw(self, rng, n_rct, n_obs)
        return pd.DataFrame(rct), pd.DataFrame(obs)

    @check_keywords
    def design(
        self, n_rct: int = 200, n_obs: int = 500, seed: int | np.random.Generator | None = None
    ) -> FusionDesign:
        """Draw one trial and one observational study, and return them as a `FusionDesign`.

        Parameters
        ----------
        n_rct : int, default 200
            The number of rows in the trial.
        n_obs : int, default 500
            The number of rows in the observational study.
        seed : int or numpy.random.Generator, optional
            The seed of the random numbers, or the generator to draw them from.

        Returns
        -------
        FusionDesign
            The design of the data that `draw` returns for the same arguments.

        Raises
        ------
        FusionError
            If a size is not a positive integer.
        """
        rct, obs = self.draw(n_rct, n_obs, seed)
        return build_design(self, rct, obs)


def generate_draw(scenario: Scenario, rng: np.random.Generator, n_rct: int, n_obs: int) -> Draw:
    """Call the scenario's function, and check that it returns two studies."""
    pair = scenario._generate(rng, n_rct, n_obs)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise FusionError(
            f"Scenario {scenario.name!r} generated a {type(pair).__name__}. Make it return two "
            "frames or dicts: the trial and the observational study."
        )
    return pair[0], pair[1]


def build_design(scenario: Scenario, rct: Any, obs: Any) -> FusionDesign:
    """Return the design of two studies, with the columns' roles that the scenario gives."""
    return FusionDesign(pd.DataFrame(rct), pd.DataFrame(obs), **scenario._design_options)
