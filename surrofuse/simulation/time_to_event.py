"""A scenario whose outcome is a time to an event, with censoring that depends on the surrogate."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, roots_hermitenorm

from surrofuse.arguments import flag, known_keywords, one_of
from surrofuse.arrays import Array
from surrofuse.literals import Measure
from surrofuse.problem.follow_up import MEASURES
from surrofuse.simulation.scenario import Scenario

HORIZON, LANDMARK = 5.0, 1.0


@dataclass(frozen=True)
class Censored:
    """Hazards are constant before the landmark, and after it."""

    landmark: bool
    curved: bool

    def generate(self, rng: np.random.Generator, n_rct: int, n_obs: int) -> tuple[dict, dict]:
        """Draw both studies."""
        return self.study(rng, n_rct, trial=True), self.study(rng, n_obs, trial=False)

    def study(self, rng: np.random.Generator, n: int, trial: bool) -> dict[str, Array]:
        """Draw one. X and S are normal in each arm, so the selection odds are log-linear."""
        t = 1 * (rng.random(n) < 0.5)
        x = rng.normal(size=n) + (0 if trial else 0.4 * t)
        s = 0.7 * t + 0.4 * x + rng.normal(size=n) + (0 if trial else 0.8 * t - 0.4)
        start = LANDMARK * self.landmark
        early = rng.exponential(1 / self.early_hazard(x, t)) if self.landmark else np.inf
        event = np.where(early < start, early, start + rng.exponential(1 / self.hazard(x, s, t)))
        lost_early = rng.exponential(12, n) if self.landmark else np.inf
        late = start + rng.exponential(1 / (0.15 * np.exp(0.35 * s - 0.3 * t)))
        end = np.where(lost_early < start, lost_early, start if trial else late.clip(max=8))
        time, status = np.minimum(event, end), 1 * (event < end)
        columns = {"x": x, "t": t, "s": np.where(time < start, np.nan, s)}
        return columns | ({} if trial and not self.landmark else {"time": time, "status": status})

    def early_hazard(self, x: Array, t: Array | int) -> Array:
        """Before the surrogate is measured."""
        return 0.12 * np.exp(0.3 * x - 0.4 * t)

    def hazard(self, x: Array, s: Array, t: Array | int) -> Array:
        """After it."""
        by_s = 2.5 * expit(-3 * s) - 1.2 + 0.25 * s**2 if self.curved else -0.5 * s
        return 0.15 * np.exp(0.3 * x + by_s - 0.2 * t)

    def mean(self, t: int, measure: str, horizon: float = HORIZON) -> float:
        """An arm's true mean in the trial, by quadrature."""
        nodes, weights = roots_hermitenorm(80)
        x, noise = np.ix_(nodes, nodes)
        start = LANDMARK * self.landmark
        early, late = self.early_hazard(x, t), self.hazard(x, 0.7 * t + 0.4 * x + noise, t)
        reaches, left = np.exp(-early * start), -np.expm1(-late * (horizon - start))
        lived = (1 - reaches) / early + reaches * left / late
        values = {
            "risk": 1 - reaches * (1 - left),
            "survival": reaches * (1 - left),
            "rmst": lived,
            "rmtl": horizon - lived,
        }
        return float(weights @ values[measure] @ weights / weights.sum() ** 2)


@known_keywords
def censored_scenario(
    measure: Measure = "risk", *, landmark: bool = False, curved: bool = False
) -> Scenario:
    """A study whose outcome is a time to an event, with its true effect at a horizon of 5.

    The frames have the covariate x, the treatment t and the surrogate s, and the observational one
    has `time` and `status`. Its treatment is confounded with x and s. About 40% are censored
    before the horizon, the sooner the higher their s, by a Cox model.

    Parameters
    ----------
    measure : {"risk", "survival", "rmst", "rmtl"}, default "risk"
        Which effect `tau` is.
    landmark : bool, default False
        Measure s at time 1, before which there are events and dropouts in both studies. The trial
        then has `time` and `status` too, up to 1.
    curved : bool, default False
        Make the log hazard far from linear in s, so that event models of ``x + s`` are wrong.
        Without a landmark, the selection and censoring models of those terms stay right.

    Returns
    -------
    Scenario

    Raises
    ------
    FusionError
        If the measure is not known.

    Examples
    --------
    >>> import surrofuse as sf
    >>> scenario = sf.simulation.censored_scenario()
    >>> model = sf.TMLE(
    ...     scenario.design(200, 800, seed=1),
    ...     outcome="Surv(time, status) ~ x + s",
    ...     propensity=0.5,
    ...     horizon=5,
    ... )
    >>> scenario, model.fit()
    (Scenario('censored', tau=-0.1663), <FusionResults: TMLE, ate = -0.163, SE 0.053 (sandwich)>)
    """
    one_of("measure", measure, MEASURES)
    model = Censored(flag("landmark", landmark), flag("curved", curved))
    name = "censored" + (", landmark" if landmark else "") + (", curved" if curved else "")
    return Scenario(name, model.generate, tau=model.mean(1, measure) - model.mean(0, measure))
