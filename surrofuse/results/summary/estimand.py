"""Describe what a fit estimates, with which estimator and from which data, in a reader's words.

A description holds no rows of data, so a curve or a table of subgroups can keep one cheaply. A
report has one main fit and may add other results. It compares their descriptions with the main
fit's, to check that they share its data and to say how their analyses differ.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.design.fingerprint import Fingerprint
from surrofuse.design.outcome_names import name_condition, name_event, name_outcome
from surrofuse.design.prose import in_sentence, label_arm, name_arm
from surrofuse.design.studies import Studies
from surrofuse.design.wording import Wording
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.result_warnings import collect_result_doubts
from surrofuse.errors import SOURCE_NAMES, Doubt
from surrofuse.problem.follow_up import Endpoint
from surrofuse.problem.problem import Problem

# These name each measure of a censored outcome: in full, with places for the event and the horizon,
# and then briefly.
_QUANTITY_TEMPLATES = {
    "risk": "risk of {} at {}",
    "survival": "probability of freedom from {} at {}",
    "rmst": "restricted mean survival time free of {} up to {}",
    "rmtl": "restricted mean time lost to {} up to {}",
}
_MEASURE_NAMES = {
    "risk": "risk",
    "survival": "survival",
    "rmst": "restricted mean survival time",
    "rmtl": "restricted mean time lost",
}


@dataclass(frozen=True)
class Estimand:
    """The description of one result's treatment effect, and of the analysis that estimated it."""

    outcome_code: str
    """The outcome as it is written in the formula."""
    outcome: str
    """The name of the outcome for a reader. For a censored outcome it names the event."""
    endpoint: Endpoint | None
    """The horizon and the measure of a censored outcome, or None for any other outcome."""
    is_binary: bool
    """Whether the outcome takes only the values 0 and 1."""
    arm_names: tuple[str, str]
    """The names of the treated arm and the control arm."""
    population: str
    estimator: str
    wording: Wording
    """The user's labels for the columns, and the unit of time."""
    fingerprint: Fingerprint
    """A fingerprint of the data frames."""
    differing_columns: frozenset[tuple[str, Any]]
    """The study and the name of each column that differs between the fits given to `pool`."""
    features: Mapping[str, bool]
    """Whether the analysis has sampling weights, and whether it allows for clusters. Each key is
    the phrase for that feature in a report."""
    n_imputations: int
    """The number of imputations, or 0 if no value was imputed."""
    n_incomplete: int
    """The number of rows that were excluded for a missing value other than the outcome."""
    seeds: tuple[str, ...]
    """The seed, if anything was drawn at random. The fits given to `pool` may have several."""
    doubts: tuple[Doubt, ...]
    """The result's warnings, without the labels of any rows."""

    @classmethod
    def from_fits(cls, fits: FitSet) -> Estimand:
        """Describe one fit, or several fits that are pooled."""
        studies = fits.studies
        problem = fits.problem
        return cls(
            outcome_code=problem.outcome_name,
            outcome=_name_outcome(problem, studies),
            endpoint=problem.options.endpoint,
            is_binary=bool(np.isin(problem.trusted_outcomes, (0, 1)).all()),
            arm_names=(label_arm(studies.arm_name(1)), label_arm(studies.arm_name(0))),
            population=SOURCE_NAMES[problem.options.population],
            estimator=fits.first.equation.name_in_prose,
            wording=studies.wording,
            fingerprint=studies.fingerprint,
            differing_columns=_differing_columns(fits),
            features={
                "sampling weights": studies.weights is not None,
                "allowance for clustering": fits.first.clustered,
            },
            n_imputations=_count_imputations(fits),
            n_incomplete=sum(n for (_, is_outcome), n in problem.dropped.items() if not is_outcome),
            seeds=_list_seeds(fits),
            doubts=tuple(doubt.without_row_labels() for doubt in collect_result_doubts(fits)),
        )

    def has_same_outcome(self, other: Estimand) -> bool:
        """Tell whether both describe the same outcome. An event may have different horizons."""
        same_code = self.outcome_code.replace(" ", "") == other.outcome_code.replace(" ", "")
        return same_code and self._cause == other._cause

    @property
    def _cause(self) -> Any:
        return None if self.endpoint is None else self.endpoint.cause

    def worded_as(self, main: Estimand) -> Estimand:
        """Take the outcome's name from a report's main fit, if that fit has the same outcome."""
        return replace(self, outcome=main.outcome) if self.has_same_outcome(main) else self

    def list_differing_features(self, main: Estimand) -> list[str]:
        """List how the `features` differ from the main fit's, as in 'with sampling weights'."""
        phrases = []
        for feature, is_used in self.features.items():
            if is_used != main.features[feature]:
                phrases.append(f"with {feature}" if is_used else f"without {feature}")
        return phrases

    def arm_name(self, arm: int) -> str:
        """Return the name of arm 1 (treated) or arm 0 (control)."""
        return self.arm_names[1 - arm]

    def arm_in_sentence(self, arm: int) -> str:
        """Return an arm's name for a sentence, such as 'the placebo arm' or 'arm 2'."""
        return name_arm(self.arm_name(arm), self.arm_name(1 - arm))

    @property
    def measure(self) -> str:
        """The short name of what is estimated in each arm, such as 'risk' or 'mean'."""
        if self.endpoint is not None:
            return _MEASURE_NAMES[self.endpoint.measure]
        return "risk" if self.is_binary else "mean"

    @property
    def is_named_by_comparison(self) -> bool:
        """Whether the outcome's name is a clause, such as 'pain was above 3'."""
        if not self.is_binary or self.endpoint is not None:
            return False
        return self.outcome == name_condition(self.outcome_code, self.wording)

    @property
    def quantity(self) -> str:
        """The full name of what is estimated in each arm, such as 'risk of death at 5 years'."""
        if self.is_named_by_comparison:
            return f"probability that {self.outcome}"
        if self.endpoint is None:
            return f"risk of {self.outcome}" if self.is_binary else f"mean {self.outcome}"
        horizon = self.wording.format_time(self.endpoint.horizon, in_years=True)
        return _QUANTITY_TEMPLATES[self.endpoint.measure].format(self.outcome, horizon)

    @property
    def quantity_without_horizon(self) -> str:
        """The quantity of a censored outcome without its horizon, such as 'risk of death'."""
        assert self.endpoint is not None
        words_before_event = _QUANTITY_TEMPLATES[self.endpoint.measure].partition("{}")[0]
        return words_before_event + self.outcome

    @property
    def unit(self) -> str:
        """The unit of time if the quantity is a mean time, and otherwise an empty string."""
        if self.endpoint is None or self.endpoint.is_probability:
            return ""
        return self.wording.time_unit or ""

    @property
    def contrast(self) -> str:
        """The direction of the difference, such as 'drug minus placebo'."""
        treated, control = self.arm_names
        return f"{in_sentence(treated, [control])} minus {in_sentence(control, [treated])}"


def _differing_columns(fits: FitSet) -> frozenset[tuple[str, Any]]:
    """Return the study and the name of each column that differs between the fits' data frames."""
    columns: set[tuple[str, Any]] = set()
    for k in range(len(fits)):
        columns.update(
            fits.studies.fingerprint.differing_columns(fits.given_studies(k).fingerprint)
        )
    return frozenset(columns)


def _count_imputations(fits: FitSet) -> int:
    """Return the number of imputed data sets, or 0 if no value was imputed."""
    nothing_was_missing = fits.imputed is not None and not fits.imputed.cells
    if len(fits) == 1 or nothing_was_missing:
        return 0
    return len(fits)


def _list_seeds(fits: FitSet) -> tuple[str, ...]:
    """Return the distinct seeds behind any resamples, cross-fitting folds or imputations.

    The package's own imputations share one seed. `fits.imputed` is None for fits given to `pool`.
    """
    first = fits.first
    draws_rows = first.method.cov_type == "bootstrap" or first.problem.options.learners
    draws_values = fits.imputed is not None and fits.imputed.cells
    if not (draws_rows or draws_values):
        return ()
    if fits.imputed is not None:
        return (str(first.method.seed),)
    return tuple(dict.fromkeys(str(analysis.method.seed) for analysis in fits))


def _name_outcome(problem: Problem, studies: Studies) -> str:
    """Return a reader's name for the outcome, or for the event of a censored outcome."""
    endpoint = problem.options.endpoint
    if endpoint is None:
        columns = {*studies.column_names, *problem.outcome_columns}
        return name_outcome(problem.outcome_name, studies.wording, columns)
    return name_event(problem.outcome_name, endpoint.cause, studies.wording)
