"""Data, and the estimators written out in plain statsmodels, for tests to compare against."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import surrofuse as sf

ROOT = Path(__file__).parent.parent
OUTCOME, PROPENSITY, SELECTION = "y ~ x1 + x2 + s", "t ~ x1 + x2", "g ~ s + x1 + x2"
WEIGHTING = {"outcome": OUTCOME, "propensity": PROPENSITY}
ROBUST = WEIGHTING | {"selection": SELECTION}
PUBLISHED = ["ipw", "dr", "index", "efficient"]
TARGETED = {"tmle": {}, "trial": {"target_on": "trial"}, "indirect": {"direct_effect": False}}
KINDS = [*PUBLISHED, *TARGETED]
ON_REGISTRY = [*PUBLISHED, "tmle"]
"""Those that the registry's outcomes drive, less the form of TMLE that ignores its arms."""


def make_design(rct, obs, **options):
    return sf.FusionDesign(rct, obs, **{"treatment": "t", "surrogates": "s"} | options)


def specify(kind, x="x1 + x2", y="y", **options):
    """Any estimator's class and keywords, with the covariates `x` in every formula."""
    formulas = {"outcome": f"{y} ~ {x} + s", "propensity": f"t ~ {x}"}
    if kind in ("dr", "efficient"):
        formulas["selection"] = f"g ~ s + {x}"
    if kind == "efficient":
        formulas["surrogate_score"] = f"t ~ s + {x}"
    if kind in TARGETED:
        options.pop("normalize", None)  # its weights always sum to 1
        return sf.TMLE, formulas | TARGETED[kind] | options
    estimator = {"ipw": sf.IPW, "dr": sf.DoublyRobust}.get(kind, sf.SurrogateIndex)
    return estimator, formulas | options


def make_model(kind, design, **options):
    estimator, keywords = specify(kind, **options)
    return estimator(design, **keywords)


def generate(rng, n_rct, n_obs, outcome="gaussian", direct=0.4, breach=(0, 0), follow=0):
    """A mild design in which every linear formula's model is right or nearly so."""
    studies = []
    for n, trial in ((n_rct, True), (n_obs, False)):
        x1, x2 = rng.normal(0 if trial else 0.2, 1 if trial else 1.15, size=(2, n))
        u = rng.normal(size=n)
        t = 1 * (rng.random(n) < (0.5 if trial else expit(0.5 * u + 0.3 * x1)))
        s = 0.6 * t + 0.4 * x1 + 0.6 * u + 0.7 * rng.normal(size=n)
        eta = direct * t + 0.5 * s + 0.4 * x1 - 0.3 * x2 + trial * np.where(t, *breach)
        y = {
            "gaussian": eta + rng.normal(size=n),
            "binary": 1.0 * (rng.random(n) < expit(eta)),
            "count": rng.poisson(np.exp(0.5 * eta)),
            "positive": rng.gamma(5, np.exp(0.2 * eta) / 5),
        }[outcome]
        study = {"x1": x1, "x2": x2, "t": t, "s": s}
        if not trial or follow:
            study["y"] = np.where(np.arange(n) < follow, y, np.nan) if trial else y
        studies.append(study)
    return studies


def frames(outcome="gaussian", n_rct=160, n_obs=400, seed=0, **options):
    """Two frames, with a categorical `site` and a 0/1 `flag` that affect nothing."""
    rng = np.random.default_rng(seed)
    rct, obs = map(pd.DataFrame, generate(rng, n_rct, n_obs, outcome, **options))
    for frame in (rct, obs):
        frame["site"] = rng.choice(["a", "b", "c"], len(frame))
        frame["flag"] = rng.integers(2, size=len(frame))
    return rct, obs


def frames_for(kind, outcome="gaussian", n_rct=160, share=1.0, **options):
    """`frames`, with the outcome in a share of the trial if that kind of estimator needs it."""
    return frames(outcome, n_rct, follow=int(share * n_rct) * (kind == "trial"), **options)


def with_outcome(change, *data):
    """The frames, with a function of each as its outcome if it has one."""
    return [frame.assign(y=change) if "y" in frame else frame for frame in data]


def mild_design(outcome="gaussian", **options):
    return make_design(*frames(outcome, **options))


def reference_design(file):
    data = pd.read_csv(ROOT / "tests" / "reference" / file)
    return sf.FusionDesign.from_stacked(data, treatment="t", surrogates="s")


@contextmanager
def silence(category=Warning):
    """For calls whose warnings are not the test's subject."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def assert_same(fit, expected, rtol=1e-7):
    np.testing.assert_allclose(fit.params, expected.params, rtol=rtol)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=rtol)


def by_hand(
    data,
    kind,
    family=None,
    outcome=OUTCOME,
    propensity=PROPENSITY,
    selection=SELECTION,
    adjustment="x1 + x2",
    normalize=False,
    adjust_on="arm",
    population="rct",
    weight_cap=np.inf,
):
    """The treated and control means, from `smf.glm` alone. A column `w` holds row weights."""
    data = data.assign(w=data.get("w", 1.0)).reset_index(drop=True)
    trial, obs = data["g"] == 1, data["g"] == 0
    target = trial if population == "rct" else obs

    def glm(formula, rows, family=sm.families.Binomial()):  # noqa: B008
        with silence():
            model = smf.glm(formula, data[rows], family=family, var_weights=data["w"][rows])
            return model.fit(tol=1e-13, tol_criterion="params")

    def total(rows, weight, value):
        weight = data["w"] * rows * weight
        return (weight * value).sum() / (weight if normalize else data["w"] * target).sum()

    e = glm(propensity, trial).predict(data) if isinstance(propensity, str) else propensity
    carry = 1 if population == "rct" else 1 / glm("g ~ x1 + x2", trial | obs).predict(data) - 1
    means = []
    for t in (1, 0):
        arm, e_t = data["t"] == t, e if t else 1 - e
        own = arm if kind in ("ipw", "dr") else trial | obs

        def rows_for(formula, own=own):
            return trial | obs if "t" in formula.split() else own

        fitted = glm(outcome, obs & rows_for(outcome), family or sm.families.Gaussian())
        data["mu"] = mu = fitted.predict(data.assign(t=t))
        if kind in ("ipw", "index"):
            means.append(total(trial & arm, 1 / e_t, mu))
            continue
        rows = trial & arm if adjust_on == "arm" else trial
        mu_x = glm(f"mu ~ {adjustment}", rows, sm.families.Gaussian()).predict(data)
        g = glm(selection, rows_for(selection)).predict(data)
        odds = np.minimum(g / (1 - g), weight_cap)
        if kind == "efficient":
            r = glm("t ~ s + x1 + x2", trial).predict(data)
            odds = odds * (r if t else 1 - r)
        means.append(
            total(trial & arm, carry / e_t, mu - mu_x)
            + total(target, 1, mu_x)
            + total(obs & own, carry * odds / e_t, data["y"] - mu)
        )
    return np.array(means)


def arm_means(fit):
    return fit.params[["mean_treated", "mean_control"]].to_numpy()


def words(report):
    """A report's text on one line."""
    return " ".join(str(report).split())


def kaplan_meier(rows, horizon):
    """The risk and the restricted mean survival time, from statsmodels."""
    curve = sm.SurvfuncRight(rows["time"].to_numpy(), 1 * (rows["status"].to_numpy() > 0))
    kept = curve.surv_times <= horizon
    alive = np.r_[1, curve.surv_prob[kept]]
    return 1 - alive[-1], alive @ np.diff(np.r_[0, curve.surv_times[kept], horizon])
