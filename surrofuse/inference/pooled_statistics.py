"""Pool results that have no standard error over multiple imputations: tables and chi-squares."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import Array


def average_tables(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return the mean of each cell over some tables. Columns of counts are rounded to integers.

    Rows are matched by their labels, so every level of the tables' index must have a name.
    """
    if len(frames) == 1:
        return frames[0]
    mean = pd.concat(frames).groupby(level=frames[0].index.names, sort=False).mean()
    count_columns = frames[0].select_dtypes("integer").columns
    return mean.assign(**{name: mean[name].round().astype(int) for name in count_columns})


def pool_chi_squares(statistics: Array, k: float) -> tuple[float, float]:
    """Pool the chi-square statistics of m imputations, each of which has k degrees of freedom.

    This is the F test D2 of Li, Meng, Raghunathan and Rubin (1991). Return k times its F ratio,
    which is on the scale of a chi-square, and its p-value. `statistics` has the shape (m,), and m
    must be at least 2.
    """
    m = len(statistics)
    # r estimates the relative increase in variance that the missing values cause.
    r = (1 + 1 / m) * np.var(np.sqrt(statistics), ddof=1)
    f_ratio = np.maximum(statistics.mean() / k - (m + 1) / (m - 1) * r, 0) / (1 + r)
    chi_square = k * f_ratio
    if r < 1e-12:
        # The imputations agree, so the denominator has infinite degrees of freedom.
        return chi_square, special.chdtrc(k, chi_square)
    denominator_df = k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2
    return chi_square, special.fdtrc(k, denominator_df, f_ratio)
