"""Every outcome family beside its statsmodels twin, and a study in which every model needs x1."""

from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.families import links

FAMILIES = [
    ("gaussian", None, families.Gaussian()),
    ("binary", None, families.Binomial()),
    ("binary", "probit", families.Binomial(links.Probit())),
    ("binary", families.Binomial(links.CLogLog()), families.Binomial(links.CLogLog())),
    ("count", "poisson", families.Poisson()),
    ("count", families.NegativeBinomial(alpha=0.5), families.NegativeBinomial(alpha=0.5)),
    ("positive", "gamma", families.Gamma()),
    ("positive", families.Gamma(links.Log()), families.Gamma(links.Log())),
    ("positive", families.Gaussian(links.Log()), families.Gaussian(links.Log())),
]


def curved(rng, n_rct, n_obs):
    """The true effect is 3 in the trial, where x1 has mean 0, and 3.5 where it has mean 0.5.

    Every model needs x1: the assignment depends on it, the sources differ in it, and the effect
    grows with it. The studies assign alike, so the selection odds are log-linear in x1.
    """
    studies = []
    for n, mean in ((n_rct, 0), (n_obs, 0.5)):
        x1 = rng.normal(mean, size=n)
        t = 1 * (rng.random(n) < expit(0.6 * x1))
        s = t + rng.normal(size=n)
        y = 2 * t + s + x1 * (1 + t) + rng.normal(size=n)
        studies.append({"x1": x1, "t": t, "s": s, "y": y})
    return studies
