"""What a fit estimates, by what, and from which data, in a reader's words. It holds no row."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from surrofuse.design.fingerprint import Origin
from surrofuse.design.wording import Wording
from surrofuse.diagnostics.fit_set import FitSet
from surrofuse.diagnostics.result_warnings import doubts_about
from surrofuse.errors import SOURCE_NAMES, Doubt
from surrofuse.problem.follow_up import Endpoint
from surrofuse.problem.problem import Problem

ROLES = ("sampling weights", "allowance for clustering")
_QUANTITIES = {
    "risk": "risk of {} at {}",
    "survival": "probability of freedom from {} at {}",
    "rmst": "restricted mean survival time free of {} up to {}",
    "rmtl": "restricted mean time lost to {} up to {}",
}
_MEASURES = {
    "risk": "risk",
    "survival": "survival",
    "rmst": "restricted mean survival time",
    "rmtl": "restricted mean time lost",
}


@dataclass(frozen=True)
class Estimand:
    """The words for one fit's effect."""

    code: str
    """The outcome, as the formula has it."""
    outcome: str
    """What a reader is to call it, or its event."""
    endpoint: Endpoint | None
    is_risk: bool
    arms: tuple[str, str]
    """The treated and the control arm."""
    population: str
    estimator: str
    wording: Wording
    origin: Origin
    imputed: frozenset[tuple[str, Any]]
    """The columns in which the fits that `pool` was given differ."""
    roles: Mapping[str, bool]
    """Whether it has each of `ROLES`."""
    n_imputations: int
    """0 if no value was imputed."""
    n_incomplete: int
    """The rows that were left out for a blank in anything but the outcome."""
    seeds: tuple[str, ...]
    """Empty if nothing was drawn at random, and several only for fits that `pool` was given."""
    doubts: tuple[Doubt, ...]
    """The fit's warnings, without the labels of any rows."""

    @classmethod
    def of(cls, fits: FitSet) -> Estimand:
        """The estimand of one fit, or of several that are pooled."""
        studies = fits.studies
        problem = fits.problem
        two_valued = np.isin(problem.trusted_outcomes, (0, 1)).all()
        imputed = fits.imputed
        return cls(
            code=problem.outcome_name,
            outcome=_outcome(problem, studies.wording),
            endpoint=problem.options.endpoint,
            is_risk=bool(two_valued),
            arms=(studies.arm_name(1), studies.arm_name(0)),
            population=SOURCE_NAMES[problem.options.population],
            estimator=fits.first.equation.name_in_prose,
            wording=studies.wording,
            origin=studies.origin,
            imputed=_differing_columns(fits),
            roles=dict(
                zip(ROLES, (studies.weights is not None, fits.first.clustered), strict=True)
            ),
            n_imputations=len(fits) if len(fits) > 1 and (not imputed or imputed.cells) else 0,
            n_incomplete=sum(n for (_, outcome), n in problem.dropped.items() if not outcome),
            seeds=_seeds(fits),
            doubts=tuple(doubt.anonymous() for doubt in doubts_about(fits)),
        )

    def same_outcome(self, other: Estimand) -> bool:
        """Whether both are of one outcome, or of one event at any times."""
        causes = [each.endpoint and each.endpoint.cause for each in (self, other)]
        return self.code.replace(" ", "") == other.code.replace(" ", "") and len(set(causes)) == 1

    def worded_as(self, main: Estimand) -> Estimand:
        """In the words of a report's main fit, if it is of the same outcome."""
        return replace(self, outcome=main.outcome) if self.same_outcome(main) else self

    def unlike(self, main: Estimand) -> list[str]:
        """The roles that it has and a report's main fit lacks, or the reverse."""
        differing = (role for role in ROLES if self.roles[role] != main.roles[role])
        return [f"{'with' if self.roles[role] else 'without'} {role}" for role in differing]

    def arm(self, arm: int) -> str:
        """An arm's name."""
        return self.arms[1 - arm]

    @property
    def measure(self) -> str:
        """What an arm's mean is, in a word or a few."""
        if self.endpoint is not None:
            return _MEASURES[self.endpoint.measure]
        return "risk" if self.is_risk else "mean"

    @property
    def is_statement(self) -> bool:
        """Whether the outcome is still worded as its formula's comparison, such as 'm4 = good'."""
        compares = self.is_risk and self.endpoint is None and not {*self.code}.isdisjoint("=<>")
        return compares and self.outcome == self.wording.expression(self.code)

    @property
    def quantity(self) -> str:
        """What is estimated, in full: 'risk of death at 5 years'."""
        if self.is_statement:
            return f"probability that {self.outcome}"
        if self.endpoint is None:
            return f"risk of {self.outcome}" if self.is_risk else f"mean {self.outcome}"
        when = self.wording.time(self.endpoint.horizon, in_years=True)
        return _QUANTITIES[self.endpoint.measure].format(self.outcome, when)

    @property
    def over_time(self) -> str:
        """The quantity without its horizon."""
        assert self.endpoint is not None
        return _QUANTITIES[self.endpoint.measure].partition("{}")[0] + self.outcome

    @property
    def unit(self) -> str:
        """The unit of a mean time, or else nothing."""
        timed = self.endpoint is not None and not self.endpoint.is_chance
        return (self.wording.time_unit or "") if timed else ""

    @property
    def contrast(self) -> str:
        """Which way the difference runs."""
        return f"{self.arms[0]} minus {self.arms[1]}"


def _differing_columns(fits: FitSet) -> frozenset[tuple[str, Any]]:
    """Return the source and name of each column in which the fits' given data differ."""
    columns: set[tuple[str, Any]] = set()
    for k in range(len(fits)):
        columns.update(fits.studies.origin.differing(fits.given_studies(k).origin))
    return frozenset(columns)


def _seeds(fits: FitSet) -> tuple[str, ...]:
    imputed, first = fits.imputed, fits.first
    resampled = first.method.cov_type == "bootstrap" or first.problem.options.learners
    if not (resampled or (imputed and imputed.cells)):
        return ()
    seeds = [first.method.seed] if imputed else [analysis.method.seed for analysis in fits]
    return tuple(dict.fromkeys(map(str, seeds)))


def _outcome(problem: Problem, wording: Wording) -> str:
    if (endpoint := problem.options.endpoint) is None:
        return wording.expression(problem.outcome_name)
    try:
        call: Any = ast.parse(code := problem.outcome_name.strip(), mode="eval").body
        named = [each.value for each in call.keywords if each.arg in ("status", "event")]
        status = wording.expression(ast.get_source_segment(code, [*call.args[1:], *named][0]) or "")
    except (SyntaxError, AttributeError, IndexError):
        return "the event"
    if endpoint.cause is not None:
        return f"the event ({status} = {endpoint.cause})"
    return "the event" if status in ("status", "event") else f"the event ({status})"
