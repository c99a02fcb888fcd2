"""A released import path for the names that declare a nuisance model.

Programs that add an estimator may import from this module, so the path must keep
working. New code should import from `surrofuse.problem.nuisance`.
"""

from surrofuse.problem.nuisance import Arms, Columns, Nuisance

__all__ = ["Arms", "Columns", "Nuisance"]
