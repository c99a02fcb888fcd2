"""Signs that Surv(time, status) does not read the frames as their owner means."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import Array
from surrofuse.design.columns import spelled, unusable
from surrofuse.errors import SOURCE_NAMES, Doubt, InputWarning, count, did_you_mean, listing
from surrofuse.formulas.evaluate import Table, absent_levels
from surrofuse.formulas.formula import Formula
from surrofuse.problem.follow_up import CENSORED, FollowUp
from surrofuse.problem.sample import allowance
from surrofuse.reading.selected_rows import SelectedRows
from surrofuse.reading.survival import status_labels

REVERSED_NAMES = ("cnsr", "censored", "is_censored")
OTHER_RATE, SURELY = 5.0, 3.0
"""A ratio of the frames' event rates that months for years exceeds, and one that it must be
clearly past."""


def status_doubts(formula: Formula, table: Table, follow_up: FollowUp) -> Iterator[Doubt]:
    """The doubts about the status in `table`, whose rows are the last of `follow_up`'s."""
    factor, events = formula.survival[1], follow_up.status[-table.n_rows :] != CENSORED
    yield from absent_levels(factor, table, "outcome formula")
    labels = status_labels(formula, table)[0]
    for label in (label for label in formula.censored if label not in labels):
        text = (
            f"Surv has censored={label!r}, which {factor.code!r} is in no row."
            f"{did_you_mean(label, labels)} It has {listing(labels)}."
        )
        yield Doubt(InputWarning, "absent level", (factor.code, label), text)
    if len(factor.columns) == 1 and factor.columns[0] not in formula.survival[0].columns:
        [name] = factor.columns
        values = np.asarray(table.column(name, as_labels=True))
        parts = zip(np.split(values, [table.n_rct]), np.split(events, [table.n_rct]), strict=True)
        held = {
            where: (set(pd.unique(own[pd.notna(own)])), set(pd.unique(own[flags])))
            for where, (own, flags) in zip(SOURCE_NAMES.values(), parts, strict=True)
        }
        # With hardly any 2s, R's coding would leave no deaths to analyse.
        few_twos = (values == 2).sum() <= allowance(table.n_rows)
        yield from () if formula.censored else _other_coding(name, held, few_twos)
        yield from _other_labels(name, held)
    if table.n_rct:
        yield from _other_rates(formula, follow_up)


def _other_coding(
    name: str, held: Mapping[str, tuple[set, set]], few_twos: bool
) -> Iterator[Doubt]:
    """`held` has each frame's values of the column, and those of them that count as events."""
    for where, (values, events) in held.items():
        if values == {1, 2} and 1 in events and not few_twos:
            yield Doubt(
                InputWarning,
                "status coding",
                name,
                f"The status {name!r} has only 1s and 2s in the {where} frame, and 1 is read as an "
                f"event. In R's coding 1 is censored: if so, write {spelled(name)} == 2. If it is "
                "right as it is, say so with Surv(..., censored=0).",
            )
        elif name.casefold() in REVERSED_NAMES and events - {0}:
            yield Doubt(
                InputWarning,
                "status coding",
                name,
                f"The status {name!r} is read with 1 as an event, but a column of that name "
                f"usually has 1 for censored, as in CDISC. If so, write {spelled(name)} == 0.",
            )


def _other_labels(name: str, held: Mapping[str, tuple[set, set]]) -> Iterator[Doubt]:
    """An event's label that one frame lacks, while it has another of its own."""
    (trial, trial_events), (obs, obs_events) = held.values()
    if trial - obs and obs - trial and (trial_events - obs or obs_events - trial):
        yield Doubt(
            InputWarning,
            "status labels",
            name,
            f"The status {name!r} has {listing(sorted(trial - obs))} only in the trial frame, and "
            f"{listing(sorted(obs - trial))} only in the observational frame, so the trial's "
            "events may be misread. Give both frames one coding.",
        )


def _other_rates(formula: Formula, follow_up: FollowUp) -> Iterator[Doubt]:
    """Compare the frames' events up to the end of the follow-up that both use."""
    end = follow_up.endpoint.landmark or follow_up.endpoint.horizon
    events = (follow_up.status != CENSORED) & (follow_up.time <= end)
    counts = np.add.reduceat(events, [0, follow_up.n_rct], dtype=float)
    spans = np.add.reduceat(follow_up.time.clip(max=end), [0, follow_up.n_rct])
    for high, low in ((0, 1), (1, 0)):
        share = SURELY * spans[high] / (SURELY * spans[high] + spans[low])
        chance = special.bdtr(counts[low], int(counts.sum()), 1 - share)
        far = counts[high] * spans[low] > OTHER_RATE * counts[low] * spans[high]
        # A registry that enrols survivors has no early events, which is no fault.
        if far and chance < 0.01 and (high == 1 or counts[low]):
            time, status = (factor.code for factor in formula.survival)
            yield Doubt(
                InputWarning,
                "event rates",
                None,
                f"Up to time {end:g}, the trial has {count(counts[0], 'event')} where the "
                f"observational rate would give {counts[1] * spans[0] / spans[1]:.3g}. Check that "
                f"{time!r} has one unit in both frames, and {status!r} one coding.",
            )


def dropped_by_status(
    rows: SelectedRows, formula: Formula, before: Mapping[str, Array]
) -> Iterator[Doubt]:
    """A blank time or status often means that nothing happened, and then must not be dropped."""
    time, status = formula.survival
    for source, had in before.items():
        dropped = had & ~rows.kept[source]
        if dropped.sum() <= allowance(had.sum()):
            continue
        readable = had & ~np.any(
            [unusable(rows.columns[n][source]) for n in status.columns], axis=0
        )
        readable |= rows.kept[source]
        labels, codes, censored = status_labels(
            formula, rows.table_of(status.columns, {source: readable})
        )
        left = np.array([label in censored for label in labels])[codes]
        kept, lost = left[~dropped[readable]], left[dropped[readable]]
        gap = abs(lost.mean() - kept.mean()) if lost.size else 0
        if not kept.any() or (gap > 0.25 and gap > 2 * np.sqrt(1 / len(lost) + 1 / len(kept))):
            seen = (
                f", and {lost.mean():.0%} of those dropped that have a status" if lost.size else ""
            )
            yield Doubt(
                InputWarning,
                "dropped by status",
                source,
                f"Dropping {count(dropped.sum(), SOURCE_NAMES[source] + ' row')} for a blank "
                f"{time.code!r} or {status.code!r} may bias the estimate: {kept.mean():.0%} of "
                f"those kept are censored{seen}. If a blank means that no event was seen, fill it "
                "in, as in Surv(died.fillna(last_seen), died.notna()).",
            )
