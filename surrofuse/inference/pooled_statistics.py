"""Combine what has no standard error over imputations: tables, and chi-square statistics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from surrofuse.arrays import Array


def averaged(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean of each cell, with counts kept whole."""
    if len(frames) == 1:
        return frames[0]
    mean = pd.concat(frames).groupby(level=frames[0].index.names, sort=False).mean()
    counts = frames[0].select_dtypes("integer").columns
    return mean.assign(**{name: mean[name].round().astype(int) for name in counts})


def pooled_chi_square(statistics: Array, k: float) -> tuple[float, float]:
    """The test D2 of Li, Meng, Raghunathan and Rubin (1991): k times its F ratio, and its p."""
    m = len(statistics)
    rise = (1 + 1 / m) * np.var(np.sqrt(statistics), ddof=1)
    ratio = np.maximum(statistics.mean() / k - (m + 1) / (m - 1) * rise, 0) / (1 + rise)
    if rise < 1e-12:
        return k * ratio, special.chdtrc(k, k * ratio)
    return k * ratio, special.fdtrc(k, k ** (-3 / m) * (m - 1) * (1 + 1 / rise) ** 2, ratio)
