"""A way to draw a trial and an observational study, with a known effect."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surrofuse.arguments import between, fixed_seed, known_keywords, whole_number
from surrofuse.design.fusion_design import FusionDesign
from surrofuse.errors import FusionError

Draw = tuple[Any, Any]
Generate = Callable[[np.random.Generator, int, int], Draw]


class Scenario:
    """A data-generating process and its true effect.

    Parameters
    ----------
    name : str or int
        Its label in a study's results. It also keys its random numbers there.
    generate : callable
        `generate(rng, n_rct, n_obs)` returns the trial and the observational study, each a
        frame or, faster, a dict of arrays. It must draw from `rng` alone.
    tau : float
        The true effect, in the population that the estimators will target.
    treatment, surrogates, treated, cluster, control, weights
        As for `FusionDesign`; the first two default to "t" and "s".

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

    @known_keywords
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
        self.tau = between("tau", tau)
        self._generate = generate
        self._roles: dict[str, Any] = {
            "treatment": treatment,
            "surrogates": surrogates,
            "treated": treated,
            "cluster": cluster,
            "control": control,
            "weights": weights,
        }

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, tau={self.tau:.4g})"

    @known_keywords
    def draw(
        self, n_rct: int = 200, n_obs: int = 500, seed: int | np.random.Generator | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw the two frames.

        Parameters
        ----------
        n_rct, n_obs : int
            The rows of the trial and of the observational study.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        rct, obs : DataFrame

        Raises
        ------
        FusionError
            If a size is not a positive integer.
        """
        given = isinstance(seed, np.random.Generator)
        rng = np.random.default_rng(seed if given else fixed_seed(seed))
        rct, obs = generated(
            self, rng, whole_number("n_rct", n_rct, 1), whole_number("n_obs", n_obs, 1)
        )
        return pd.DataFrame(rct), pd.DataFrame(obs)

    @known_keywords
    def design(
        self, n_rct: int = 200, n_obs: int = 500, seed: int | np.random.Generator | None = None
    ) -> FusionDesign:
        """Draw the two frames, as `draw` does, and make their design.

        Parameters
        ----------
        n_rct : int
            The rows of the trial.
        n_obs : int
            The rows of the observational study.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        FusionDesign

        Raises
        ------
        FusionError
            If a size is not a positive integer.
        """
        return design_on(self, *self.draw(n_rct, n_obs, seed))


def generated(scenario: Scenario, rng: np.random.Generator, n_rct: int, n_obs: int) -> Draw:
    """One draw, as the scenario's function returns it."""
    pair = scenario._generate(rng, n_rct, n_obs)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise FusionError(
            f"Scenario {scenario.name!r} generated a {type(pair).__name__}. Make it return two "
            "frames or dicts: the trial and the observational study."
        )
    return pair[0], pair[1]


def design_on(scenario: Scenario, rct: Any, obs: Any) -> FusionDesign:
    """The design of a draw."""
    return FusionDesign(pd.DataFrame(rct), pd.DataFrame(obs), **scenario._roles)
