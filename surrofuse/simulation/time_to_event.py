"""A scenario whose outcome is a time to an event, with censoring that depends on the surrogate.

X is a covariate, T the treatment and S the surrogate. The landmark is the time at which S is
measured. Without a landmark, S is measured at time 0. Each patient has one constant hazard before
that time, and another after it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, roots_hermitenorm

from surrofuse.arguments import check_bool, check_choice, check_keywords
from surrofuse.arrays import Array
from surrofuse.literals import Measure
from surrofuse.problem.follow_up import MEASURES
from surrofuse.simulation.scenario import Scenario

HORIZON = 5.0
LANDMARK = 1.0
END_OF_OBS_FOLLOW_UP = 8


@dataclass(frozen=True)
class CensoredProcess:
    """The data-generating process of `censored_scenario`."""

    landmark: bool
    """Whether S is measured at the time `LANDMARK`, and not at time 0."""
    curved: bool
    """Whether the log hazard is non-linear in S."""

    def generate(self, rng: np.random.Generator, n_rct: int, n_obs: int) -> tuple[dict, dict]:
        """Draw the trial and the observational study."""
        return self.draw_study(rng, n_rct, trial=True), self.draw_study(rng, n_obs, trial=False)

    def draw_study(self, rng: np.random.Generator, n: int, trial: bool) -> dict[str, Array]:
        """Draw the columns of one study with n rows.

        X and S are normal in each arm of each study, so the log odds of being in the trial are
        linear in them.
        """
        t = (rng.random(n) < 0.5).astype(int)
        x = rng.normal(size=n)
        if not trial:
            x += 0.4 * t
        s = _trial_surrogate_mean(x, t) + rng.normal(size=n)
        if not trial:
            s += 0.8 * t - 0.4

        event_time = self._draw_event_times(rng, x, s, t)
        censoring_time = self._draw_censoring_times(rng, s, t, trial)
        time = np.minimum(event_time, censoring_time)
        columns = {"x": x, "t": t, "s": np.where(time < self._surrogate_time, np.nan, s)}
        if self.landmark or not trial:
            columns["time"] = time
            columns["status"] = (event_time < censoring_time).astype(int)
        return columns

    def true_mean(self, t: int, measure: str, horizon: float = HORIZON) -> float:
        """Return the true value of a measure under arm t in the trial, by quadrature."""
        # The arrays below have one axis for X, and one for the error in S.
        nodes, weights = roots_hermitenorm(80)
        x, noise = np.ix_(nodes, nodes)
        early_hazard = self._early_hazard(x, t)
        late_hazard = self._late_hazard(x, _trial_surrogate_mean(x, t) + noise, t)

        early_survival = np.exp(-early_hazard * self._surrogate_time)
        # This is the risk of an event by the horizon, for a patient who has none before S.
        late_risk = -np.expm1(-late_hazard * (horizon - self._surrogate_time))
        survival = early_survival * (1 - late_risk)
        # This is the area under the survival curve, before and after S is measured.
        rmst = (1 - early_survival) / early_hazard + early_survival * late_risk / late_hazard
        values = {"risk": 1 - survival, "survival": survival, "rmst": rmst, "rmtl": horizon - rmst}
        return float(weights @ values[measure] @ weights / weights.sum() ** 2)

    @property
    def _surrogate_time(self) -> float:
        """The time at which S is measured."""
        return LANDMARK if self.landmark else 0.0

    def _early_hazard(self, x: Array, t: Array | int) -> Array:
        """Return the hazard of the event before S is measured."""
        return 0.12 * np.exp(0.3 * x - 0.4 * t)

    def _late_hazard(self, x: Array, s: Array, t: Array | int) -> Array:
        """Return the hazard of the event after S is measured."""
        effect_of_s = 2.5 * expit(-3 * s) - 1.2 + 0.25 * s**2 if self.curved else -0.5 * s
        return 0.15 * np.exp(0.3 * x + effect_of_s - 0.2 * t)

    def _draw_event_times(self, rng: np.random.Generator, x: Array, s: Array, t: Array) -> Array:
        """Draw the time at which each row would have the event if it were never censored."""
        early = rng.exponential(1 / self._early_hazard(x, t)) if self.landmark else np.inf
        late = self._surrogate_time + rng.exponential(1 / self._late_hazard(x, s, t))
        return np.where(early < self._surrogate_time, early, late)

    def _draw_censoring_times(
        self, rng: np.random.Generator, s: Array, t: Array, trial: bool
    ) -> Array:
        """Draw the time at which each row would be censored if it had no event."""
        early = rng.exponential(12, len(s)) if self.landmark else np.inf
        dropout_hazard = 0.15 * np.exp(0.35 * s - 0.3 * t)
        dropout = self._surrogate_time + rng.exponential(1 / dropout_hazard)
        # The trial's follow-up ends when S is measured.
        late = self._surrogate_time if trial else dropout.clip(max=END_OF_OBS_FOLLOW_UP)
        return np.where(early < self._surrogate_time, early, late)


def _trial_surrogate_mean(x: Array, t: Array | int) -> Array:
    """Return the mean of S given X and T in the trial."""
    return 0.7 * t + 0.4 * x


@check_keywords
def censored_scenario(
    measure: Measure = "risk", *, landmark: bool = False, curved: bool = False
) -> Scenario:
    """Return a scenario whose outcome is a time to an event, with its true effect at time 5.

    Both studies have the covariate x, the treatment t and the surrogate s. The observational study
    also has `time` and `status`, and its treatment is confounded with x and s. About 40% of its
    patients are censored before time 5. Censoring follows a Cox model, and comes sooner for
    patients with a higher s.

    Parameters
    ----------
    measure : {"risk", "survival", "rmst", "rmtl"}, default "risk"
        The measure whose difference between the arms is the true effect `tau`: the risk, the
        survival probability, the restricted mean survival time or the restricted mean time lost.
    landmark : bool, default False
        Whether s is measured at time 1, and not at time 0. Both studies then have events and
        dropouts before s is measured, and the trial has `time` and `status` too, up to time 1.
    curved : bool, default False
        Whether the log hazard is strongly non-linear in s, so that event models with the terms
        ``x + s`` are misspecified. Without a landmark, the selection and censoring models with
        those terms are still correctly specified.

    Returns
    -------
    Scenario
        The scenario, from which data can be drawn.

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
    check_choice("measure", measure, MEASURES)
    process = CensoredProcess(check_bool("landmark", landmark), check_bool("curved", curved))
    name = "censored"
    if landmark:
        name += ", landmark"
    if curved:
        name += ", curved"
    tau = process.true_mean(1, measure) - process.true_mean(0, measure)
    return Scenario(name, process.generate, tau=tau)
