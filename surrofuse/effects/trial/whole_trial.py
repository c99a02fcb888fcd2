"""Find all the trial rows that a comparison of the arms can use, and locate them in the frame.

A fit drops the trial rows that lack a surrogate or any covariate. Which rows those are may depend
on the treatment, so a comparison of the trial's arms must put them back.
"""

import numpy as np

from surrofuse.arrays import Array
from surrofuse.design.studies import Studies
from surrofuse.problem.problem import Problem
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS, TRIAL


def flag_frame_rows(sample: Sample, studies: Studies) -> Array | None:
    """Flag the rows of the trial frame that a sample has, with shape (rows of the frame,).

    A sample that did not record them is matched by its index. The result is None if that fails,
    as it can if the index has repeated labels.
    """
    n_frame_rows = studies.sizes[0]
    if sample.kept is not None:
        return sample.kept[:n_frame_rows]
    flags = studies.index[:n_frame_rows].isin(sample.index[: sample.n_rct])
    if flags.sum() != sample.n_rct:
        return None
    return flags


def whole_trial_sample(problem: Problem, studies: Studies) -> Sample:
    """Return a sample with the trial's dropped rows too, whether or not the trial has outcomes.

    `flag_frame_rows` can always locate the result's rows. If the dropped rows cannot be restored,
    the result is the fit's own sample.
    """
    sample = problem.sample
    if sample.n_rct == studies.sizes[0]:
        return sample
    restored = problem.sample_with_dropped_rows
    if restored is not None and flag_frame_rows(restored, studies) is not None:
        return restored
    if sample.measured_at_landmark is not None:
        # The frame's columns alone do not say which rows reached the landmark.
        return sample
    return _read_design_columns(problem, studies) or sample


def _read_design_columns(problem: Problem, studies: Studies) -> Sample | None:
    """Build a sample of the trial rows that have every column that the design needs.

    These are the arm, and any weight, cluster and known propensity score. Return None if the frame
    lacks one of the last two columns, as it may after the fit has been pickled.
    """
    known = problem.options.known_propensity
    needed = [name for name in (studies.cluster, known) if isinstance(name, str)]
    if not all(name in studies.frames[TRIAL] for name in needed):
        return None

    treatment = np.asarray(studies.arms[TRIAL], dtype=float)
    weights = studies.row_weights(TRIAL)
    is_usable = np.isfinite(treatment) & np.isfinite(weights) & (weights > 0)
    propensity = None
    if isinstance(known, str):
        propensity = studies.column(known, TRIAL).to_numpy(dtype=float)
        is_usable &= (propensity > 0) & (propensity < 1)
    if studies.cluster is not None:
        is_usable &= studies.cluster_labels(TRIAL).notna().to_numpy()

    kept = {TRIAL: is_usable, OBS: np.zeros(studies.sizes[1], dtype=bool)}
    kept_in_both = np.concatenate([kept[TRIAL], kept[OBS]])
    n_rows = int(is_usable.sum())
    return Sample(
        n_rct=n_rows,
        treatment=treatment[is_usable],
        outcome=np.full(n_rows, np.nan),
        weights=weights[is_usable] / weights[is_usable].mean(),
        index=studies.index[kept_in_both],
        cluster=None if studies.cluster is None else studies.cluster_codes(kept),
        known_propensity=None if propensity is None else propensity[is_usable],
        kept=kept_in_both,
    )
