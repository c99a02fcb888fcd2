"""A synthetic kidney study that resembles the paper's application. No patient is real.

GFR is the glomerular filtration rate, which measures kidney function. Proteinuria is protein in the
urine, which is a sign of kidney damage.
"""

import numpy as np
import pandas as pd

from surrofuse.arguments import check_bool, check_integer, check_keywords, resolve_seed
from surrofuse.arrays import Array

OBS_TREATED_SHARE = 91 / 547
"""The share of treated patients in the paper's observational study."""

FOLLOW_UP_YEARS = (3, 4, 5)


@check_keywords
def synthetic_kidney_study(
    seed: int | np.random.Generator | None = None,
    *,
    n_rct: int = 60,
    n_obs: int = 547,
    follow_trial: bool = False,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw a SYNTHETIC kidney trial and observational study, like those of the paper's section 6.

    The paper's data are private. Only the sample sizes and the kinds of variable come from it:
    every value and effect here is invented, and says nothing about any treatment.

    Unmeasured disease activity affects the surrogate, and the treatment in the observational study.
    A naive comparison of that study's arms is therefore biased, but mean exchangeability (the
    paper's Assumption 3) holds. The treatment also has a direct effect on the outcome, which is
    the glomerular filtration rate (GFR).

    ======================  ================================================================
    Column                  Meaning
    ======================  ================================================================
    treated                 1 for the added therapy: half the trial, and 91 in 547 otherwise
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
        The seed of the random numbers.
    n_rct : int, default 60
        The number of patients in the trial. The default is the paper's.
    n_obs : int, default 547
        The number of patients in the observational study. The default is the paper's.
    follow_trial : bool, default False
        Whether the trial also has the later GFR. With a large `n_rct`, this shows the true effects.

    Returns
    -------
    rct, obs : DataFrame
        The trial and the observational study. In both, ``attrs["synthetic"]`` is True.

    Raises
    ------
    FusionError
        If `n_rct` is not an integer of at least 2, or `n_obs` is not an integer of at least 6.

    Examples
    --------
    >>> import surrofuse as sf
    >>> rct, obs = sf.simulation.synthetic_kidney_study(seed=1)
    >>> len(rct), len(obs), int(obs["treated"].sum())
    (60, 547, 91)
    """
    rng = np.random.default_rng(resolve_seed(seed))
    rct = _draw_patients(rng, check_integer("n_rct", n_rct, least=2), trial=True)
    obs = _draw_patients(rng, check_integer("n_obs", n_obs, least=6), trial=False)
    if not check_bool("follow_trial", follow_trial):
        rct = rct.drop(columns=[f"gfr{year}" for year in FOLLOW_UP_YEARS])
    rct.attrs["synthetic"] = True
    obs.attrs["synthetic"] = True
    return rct, obs


def _draw_patients(rng: np.random.Generator, n: int, trial: bool) -> pd.DataFrame:
    """Draw all the columns for the n patients of one study."""
    # The trial's entry criteria make its patients more alike.
    spread = 0.75 if trial else 1.0
    male = rng.random(n) < 0.55
    severe = rng.random(n) < 0.4
    age = np.round(39 + 10 * spread * rng.normal(size=n)).clip(18, 80)
    proteinuria = np.round(1.6 * np.exp(0.45 * spread * rng.normal(size=n)), 2)
    gfr0 = np.round(50 * np.exp(0.35 * spread * rng.normal(size=n) - 0.1 * severe), 1)
    disease_activity = rng.normal(size=n)

    # A fixed number of patients are treated. Outside the trial, sicker patients have priority.
    # With Gumbel noise, this draws them without replacement, in proportion to exp(added terms).
    priority = rng.gumbel(size=n)
    if trial:
        n_treated = round(n * 0.5)
    else:
        n_treated = round(n * OBS_TREATED_SHARE)
        priority += 0.7 * disease_activity + 0.8 * np.log(proteinuria) + 0.4 * severe
    treated = _indicate_highest(priority, n_treated)

    # The surrogate is the percentage change in proteinuria, so it cannot be below -100.
    change = -8 - 28 * treated + 16 * disease_activity + 16 * rng.normal(size=n)
    change = np.round(change, 1).clip(-95)
    columns = {
        "treated": treated,
        "sex": np.where(male, "male", "female"),
        "age": age.astype(int),
        "lesions": np.where(severe, "severe", "mild"),
        "proteinuria": proteinuria,
        "gfr0": gfr0,
        "proteinuria_change": change,
    }

    # The log of GFR falls at a constant rate for each patient, and is measured with error.
    yearly_loss = 0.115 + 0.0016 * change - 0.03 * treated + 0.025 * (proteinuria - 1.6)
    yearly_loss += 0.04 * severe + 0.01 * male + 0.0005 * (age - 39) - 0.0012 * (gfr0 - 50)
    yearly_loss += 0.065 * rng.logistic(size=n)
    for year in FOLLOW_UP_YEARS:
        log_ratio = 0.05 * rng.normal(size=n) - year * yearly_loss.clip(0)
        columns[f"gfr{year}"] = np.round(gfr0 * np.exp(log_ratio), 1)
    return pd.DataFrame(columns)


def _indicate_highest(scores: Array, n_highest: int) -> Array:
    """Return 1 for the given number of highest scores, and 0 for the rest."""
    ranks = scores.argsort().argsort()
    return (ranks >= len(scores) - n_highest).astype(int)
