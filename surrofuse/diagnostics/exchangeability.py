"""Check mean exchangeability (Assumption 3) against the outcomes that the trial has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from surrofuse.arrays import ARMS, Array, Index
from surrofuse.diagnostics.expected_events import observed_over_expected
from surrofuse.errors import ARM_NAMES, FusionError, count
from surrofuse.inference.analysis import Analysis
from surrofuse.inference.equation import CONTRASTS, Equation, Term
from surrofuse.inference.estimates import Estimates
from surrofuse.inference.variance import analytic_estimate
from surrofuse.inference.wald import joint_test
from surrofuse.nuisances.quantities import Arm
from surrofuse.problem.sample import Sample
from surrofuse.sources import OBS

FEWEST_OUTCOMES = 3
GAPS = ("treated", "control", "difference")
COMPETING_GAPS = tuple(f"competing, {name}" for name in GAPS)


def has_trial_outcomes(sample: Sample) -> bool:
    """Whether the trial has any, past any landmark, even if they cannot be read."""
    own = sample.trial_follow_up
    if own is not None:
        return bool((own.time > (own.endpoint.landmark or 0)).any())
    return sample.trial_outcome is not None or bool(sample.trial_fault)


@np.errstate(all="ignore")
def gaps(analysis: Analysis) -> Estimates:
    """How far the trial's outcomes are from the observational model's, in each arm and between."""
    problem, sample = analysis.problem, analysis.problem.sample
    if sample.trial_fault or not has_trial_outcomes(sample):
        after = " past the landmark" if sample.at_risk is not None else ""
        none = (
            f"Outcome {problem.outcome_name!r} is known in 0 trial rows{after}. Add it to that "
            "frame."
        )
        raise FusionError(f"Exchangeability cannot be tested. {sample.trial_fault or none}")
    observational = (problem.rows(OBS, arm) for arm in problem.arms_of(OBS))
    if sample.follow_up is not None and any(map(sample.follow_up.stops_short, observational)):
        raise FusionError(
            "Exchangeability cannot be tested: the observational study's follow-up ends before the "
            "horizon. Use an earlier one."
        )
    known = {arm: watched_rows(sample, arm) for arm in ARMS}
    for arm, rows in known.items():
        if sample.units(rows) < FEWEST_OUTCOMES:
            raise FusionError(
                f"The outcome is known in {count(len(rows), ARM_NAMES[arm] + ' trial row')}. The "
                f"test needs {FEWEST_OUTCOMES} rows or clusters in each arm, and many more for "
                "any power."
            )
    if sample.follow_up is None:
        means, source = _mean_gaps(_untargeted(analysis), known)
    else:
        means, source = observed_over_expected(analysis.splits[0], known)
    df = [sample.units(known[arm]) - 1 for arm in ARMS]
    df.append(sample.units(np.concatenate(list(known.values()))) - 2)
    kinds = len(means) // 2
    contrasts, labels = np.kron(np.eye(kinds), CONTRASTS[[1, 2, 0]]), GAPS + COMPETING_GAPS
    found = Estimates.of(labels[: 3 * kinds], contrasts @ means, contrasts @ source, df * kinds)
    if not (np.isfinite(found.covariance).all() and (found.se > 0).all()):
        raise FusionError(
            "Exchangeability cannot be tested: the gaps have no finite standard error."
        )
    return replace(found, source=None)


def watched_rows(sample: Sample, arm: int | None) -> Index:
    """The trial's rows with an outcome, or with some follow-up past any landmark."""
    rows, own = sample.followed(arm), sample.trial_follow_up
    return rows if own is None else rows[own.time[rows] > (own.endpoint.landmark or 0)]


def _untargeted(analysis: Analysis) -> Analysis:
    """A fit that was targeted on these very outcomes has no gap, so go back to its prediction."""
    problem, fits = analysis.problem, analysis.splits[0]
    if not problem.targets_trial:
        return analysis
    name, options = problem.outcome.name, replace(problem.options, targets_trial=False)
    outcome = replace(problem.outcome, fixed=False)
    problem = replace(problem, nuisances={name: outcome}, options=options)
    blocks = {key: fit for key, fit in fits.blocks.items() if key[0] == name}
    return replace(analysis, splits=(replace(fits, problem=problem, blocks=blocks),))


def _mean_gaps(analysis: Analysis, known: Mapping[int, Index]) -> tuple[Array, Array]:
    """Each is one more estimating equation, so the sandwich adds the model's error to it."""
    problem, y = analysis.problem, np.asarray(analysis.problem.sample.trial_outcome)
    learned = bool(problem.options.learners)

    def gap(arm: Arm) -> list[Term]:
        rows = arm.at(known[arm.arm])
        terms = [Term(rows, 1.0, y[rows.index] - rows.outcome)]
        if learned:  # reweighted residuals stand in for a learner's estimating equation
            terms.append(Term(arm.obs, arm.obs.selection_odds, -arm.obs.residual))
        return terms

    method = replace(
        analysis.method, cov_type="plugin" if learned else "sandwich", small_sample=True
    )
    means = Analysis(Equation("Gap", gap, efficient=learned), analysis.splits, method)
    estimate = analytic_estimate(means.normalized())
    added = np.diag([_shortfall(analysis, y, known[arm], arm) for arm in ARMS]) ** 0.5
    return estimate.means, np.hstack([*estimate.factors, added])


def both_arms(found: Estimates, gaps: Sequence[str] = GAPS[:2]) -> tuple[float, float]:
    """The F ratio and the p-value of the test that all of some arms' gaps are zero."""
    df = min(part.df[-1] for part in found.imputations or [found])
    return joint_test(found.take(gaps), df)


def _shortfall(analysis: Analysis, y: Array, rows: Index, arm: int) -> float:
    """A few binary outcomes may happen not to vary, but under the null their variance is known."""
    if not (analysis.problem.family.binary and np.isin(y[rows], (0, 1)).all()):
        return 0.0
    mean = Arm(analysis.splits[0], arm).at(rows).outcome
    return max((mean * (1 - mean)).mean() - (y[rows] - mean).var(ddof=1), 0) / len(rows)
