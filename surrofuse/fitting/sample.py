"""A released import path for the names of the rows that a nuisance model is fitted on.

Programs that add an estimator may import from this module, so the path must keep
working. New code should import from `surrofuse.sources`.
"""

from surrofuse.sources import BOTH, OBS, TRIAL, TRIAL_WITH_OUTCOME

__all__ = ["BOTH", "FOLLOWED", "OBS", "TRIAL"]

FOLLOWED = TRIAL_WITH_OUTCOME
"""The released name of `TRIAL_WITH_OUTCOME`."""
