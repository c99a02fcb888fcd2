"""A synthetic study with the shape of the paper's application. No patient is real."""

import numpy as np
import pandas as pd

from surrofuse.arguments import fixed_seed, flag, known_keywords, whole_number
from surrofuse.arrays import Array

TREATED_SHARE = 91 / 547
YEARS = (3, 4, 5)


@known_keywords
def synthetic_kidney_study(
    seed: int | np.random.Generator | None = None,
    *,
    n_rct: int = 60,
    n_obs: int = 547,
    follow_trial: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw a SYNTHETIC kidney trial and registry, shaped like those of the paper's section 6.

    The paper's data are private. Only the sample sizes and the kinds of variable come from it:
    every value and effect here is invented, and says nothing about any treatment. Unmeasured
    disease activity drives the registry's treatment and the surrogate, so Assumption 3 holds
    while the naive comparison fails. The treatment also has a direct effect.

    ======================  ================================================================
    Column                  Meaning
    ======================  ================================================================
    treated                 1 for the added therapy: half the trial, 91 in 547 of the registry
    sex, lesions            Text: female or male; mild or severe on biopsy
    age                     Years
    proteinuria, gfr0       At baseline: g/day, and ml/min per 1.73 m²
    proteinuria_change      The surrogate: per cent, from baseline to six months
    gfr3, gfr4, gfr5        GFR after 3, 4 and 5 years
    ======================  ================================================================

    The paper's endpoints are then ``I(gfr5 < 0.7 * gfr0)`` and ``I(gfr5 < 15)``.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
    n_rct, n_obs : int
        The sizes; the paper's by default.
    follow_trial : bool, default False
        Also give the trial its later GFR. With a large `n_rct` this shows the true effects.

    Returns
    -------
    rct, obs : DataFrame
        Each has ``attrs["synthetic"]`` set.

    Raises
    ------
    FusionError
        If a size is not a positive integer.

    Examples
    --------
    >>> import surrofuse as sf
    >>> rct, obs = sf.simulation.synthetic_kidney_study(seed=1)
    >>> len(rct), len(obs), int(obs["treated"].sum())
    (60, 547, 91)
    """
    rng = np.random.default_rng(fixed_seed(seed))
    rct = _patients(rng, whole_number("n_rct", n_rct, least=2), trial=True)
    obs = _patients(rng, whole_number("n_obs", n_obs, least=6), trial=False)
    if not flag("follow_trial", follow_trial):
        rct = rct.drop(columns=[f"gfr{year}" for year in YEARS])
    rct.attrs["synthetic"] = obs.attrs["synthetic"] = True
    return rct, obs


def _patients(rng: np.random.Generator, n: int, trial: bool) -> pd.DataFrame:
    spread = 0.75 if trial else 1.0  # entry criteria narrow the trial
    male, severe = rng.random((2, n)) < [[0.55], [0.4]]
    age = np.round(39 + 10 * spread * rng.normal(size=n)).clip(18, 80)
    proteinuria = np.round(1.6 * np.exp(0.45 * spread * rng.normal(size=n)), 2)
    gfr0 = np.round(50 * np.exp(0.35 * spread * rng.normal(size=n) - 0.1 * severe), 1)
    activity = rng.normal(size=n)

    need = 0 if trial else 0.7 * activity + 0.8 * np.log(proteinuria) + 0.4 * severe
    treated = _top(need + rng.gumbel(size=n), round(n * (0.5 if trial else TREATED_SHARE)))
    change = np.round(-8 - 28 * treated + 16 * activity + 16 * rng.normal(size=n), 1).clip(-95)

    yearly_loss = 0.115 + 0.0016 * change - 0.03 * treated + 0.025 * (proteinuria - 1.6)
    yearly_loss += 0.04 * severe + 0.01 * male + 0.0005 * (age - 39) - 0.0012 * (gfr0 - 50)
    yearly_loss += 0.065 * rng.logistic(size=n)
    later = {
        f"gfr{year}": np.round(
            gfr0 * np.exp(0.05 * rng.normal(size=n) - year * yearly_loss.clip(0)), 1
        )
        for year in YEARS
    }
    baseline = {
        "treated": treated,
        "sex": np.where(male, "male", "female"),
        "age": age.astype(int),
        "lesions": np.where(severe, "severe", "mild"),
        "proteinuria": proteinuria,
        "gfr0": gfr0,
        "proteinuria_change": change,
    }
    return pd.DataFrame(baseline | later)


def _top(scores: Array, number: int) -> Array:
    """1 for the highest scores, and 0 for the rest."""
    return 1 * (scores.argsort().argsort() >= len(scores) - number)
