"""What the trial's unused outcomes say of a fit. The check is weak, so it never says "passed"."""

from collections.abc import Callable, Iterator

import numpy as np

from surrofuse.design.wording import Wording
from surrofuse.diagnostics.exchangeability import COMPETING_GAPS, GAPS, both_arms, watched_rows
from surrofuse.diagnostics.expected_events import seen_until
from surrofuse.diagnostics.fit_set import FitSet, RefitError
from surrofuse.diagnostics.result_warnings import (
    ALARMS,
    _differences,
    _gaps,
    pooled_check,
)
from surrofuse.display.numbers import effect_cells, p_statement, rounded
from surrofuse.effects.trial.allocation import SIGNIFICANCE, Weighting
from surrofuse.effects.trial.trial_only import TrialOnly, trial_only
from surrofuse.errors import FusionError, count
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.wald import interval_table
from surrofuse.problem.follow_up import CAUSE
from surrofuse.problem.problem import Problem
from surrofuse.sources import TRIAL

PLAIN = Wording()
WEIGHTED_BY = {
    Weighting.KNOWN: "the inverse of the known probability of each participant's arm",
    Weighting.FITTED: "the inverse of the fitted probability of each participant's arm",
}


def check_notes(fits: FitSet, alpha: float) -> Iterator[str]:
    """What the trial's outcomes say alone, and what they show of a fit that did not use them."""
    yield from trial_only_note(fits, alpha)
    found, problem = pooled_check(fits), fits.problem
    if found is None:
        return
    helps = fits.imputed and any(source == TRIAL for source, _ in fits.imputed.cells)
    use = "only helps to impute here" if helps else "is never used to estimate here"
    start = f"The trial has {unused_outcomes(problem)}, which {use}"
    if isinstance(found, str):
        yield f"{start}, and cannot check against. {found}"
        return
    seen = _gaps(found, _differences(found), problem, alpha)
    yield f"{start}. As a check, {seen}. {not_excluded(found, problem, alpha)}"
    yield from shared_gaps(found, problem)


def shared_gaps(found: Estimates, problem: Problem) -> Iterator[str]:
    """Gaps in the arms that cancel in their difference."""
    table, censored = interval_table(found, 0.05, "two-sided"), problem.options.endpoint
    for *arms, gap in (GAPS, COMPETING_GAPS):
        if gap in found.labels and both_arms(found, arms)[1] < ALARMS[gap] <= table["pvalue"][gap]:
            values, errors = table.loc[arms, ["estimate", "se"]].to_numpy().T
            values, errors = (
                (np.exp(values), np.exp(values) * errors) if censored else (values, errors)
            )
            treated, control = (rounded(value, errors.min()) for value in values)
            how = "observed over expected" if censored else "observed less predicted"
            how += " competing events" if gap in COMPETING_GAPS else ""
            yield (
                f"The trial's arms differ from the observational model ({how}: "
                f"{treated} treated, {control} control). So the arm "
                + (
                    "means are off, and their difference may be, even if the hazard ratio is not."
                    if censored
                    else "means and the ratios are off, even if the difference is not."
                )
            )


def trial_only_note(fits: FitSet, alpha: float) -> Iterator[str]:
    """What the trial says alone, if it can say anything."""
    try:
        found = trial_only(fits)
    except RefitError as error:
        yield f"The trial-only estimate is not shown. {error}"
        return
    except FusionError:
        return
    estimate, _, interval = effect_cells(interval_table(found.estimates, alpha).loc["ate"])
    allocation = found.allocation
    how = "with no model" if allocation.weighting is Weighting.NONE else "weighted for allocation"
    sentences = [f"Trial only, {how}: {estimate} {interval}, from {count(found.n, 'row')}."]
    sentences += allocation_sentences(found, "row", p_statement)
    if allocation.weighting is Weighting.NONE and allocation.pvalue is not None:
        sentences.append("If it did, pass a column of the known probabilities as propensity=.")
    yield " ".join(sentences)


def allocation_sentences(found: TrialOnly, unit: str, p_words: Callable[[float], str]) -> list[str]:
    """Say whether and why the trial-only comparison is weighted. `unit` is what a row is called."""
    weighting = found.allocation.weighting
    pvalue = found.allocation.pvalue
    if weighting is Weighting.KNOWN:
        return [f"The weights are {WEIGHTED_BY[weighting]}."]
    if pvalue is None:
        return []
    if weighting is Weighting.NONE:
        return [
            "The comparison is unadjusted, because the data do not show clearly that allocation "
            f"depended on the terms of the propensity model ({p_words(pvalue)}, against a "
            f"threshold of {SIGNIFICANCE})."
        ]
    sentences = [
        f"Allocation depended on the terms of the propensity model ({p_words(pvalue)}), so the "
        f"weights are {WEIGHTED_BY[weighting]}."
    ]
    if found.n_left_out:
        sentences.append(
            f"The comparison excludes {count(found.n_left_out, unit)} for whom that probability "
            "could not be fitted or was 1."
        )
    return sentences


def unused_outcomes(problem: Problem) -> str:
    """How many there are, in words."""
    sample, own = problem.sample, problem.sample.trial_follow_up
    rows = watched_rows(sample, None)
    if own is None:
        return f"the outcome {problem.outcome_name!r}" + (
            f" in {count(len(rows), 'row')}" if len(rows) else ""
        )
    events = (own.ended & (own.status == CAUSE))[rows].sum()
    after = " past the landmark" if sample.at_risk is not None else ""
    return f"follow-up{after} in {count(len(rows), 'row')}, with {count(events, 'event')}"


def not_excluded(
    found: Estimates, problem: Problem, alpha: float, wording: Wording = PLAIN, who: str = "they"
) -> str:
    """How large a bias is left open. `who` is what to call the trial's outcomes."""
    limits = interval_table(found, alpha).loc[_differences(found), ["ci_lower", "ci_upper"]]
    reach, endpoint = limits.abs().max(axis=1), problem.options.endpoint
    if endpoint is None:
        most = rounded(reach.iloc[0], found.se[2])
        said = f"{who.capitalize()} cannot exclude a bias in the effect of up to {most}"
        if len(problem.sample.followed()) == problem.sample.n_rct:
            return f"{said}."
        return f"{said}, or more if those with an outcome are unlike the rest."
    own, *competing = (
        rounded(each, min(each - 1, each / 2)) for each in np.exp(reach.clip(upper=700))
    )
    bound = f"the hazard ratio by a factor of up to {own}"
    if competing:
        bound = (
            f"the cause-specific hazard ratio by a factor of up to {own}, and in that of the "
            f"competing events by up to {competing[0]}"
        )
    if (end := seen_until(problem)) >= endpoint.horizon:
        return f"{who.capitalize()} cannot exclude a bias in {bound}."
    return (
        f"Until {wording.time(float(f'{end:.3g}'))} {who} cannot exclude a bias in {bound}. Few or "
        "none are followed beyond that, so there is no bound on the bias at the horizon."
    )
