"""A released import path for the names of the rows that a nuisance model is fitted on.

The manual's example of a new estimator has imported from this module, so the path must keep
working. New code should import from `surrofuse.problem.sample`.
"""

from surrofuse.problem.sample import BOTH, FOLLOWED, OBS, TRIAL

__all__ = ["BOTH", "FOLLOWED", "OBS", "TRIAL"]
