"""One study that any set of options can be switched on for, and the table of those options."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import surrofuse as sf
from tests.helpers import make_design, silence

HORIZON, LANDMARK = 5.0, 1.0


def draw(n_rct=240, n_obs=480, seed=0):
    """Both frames, with every kind of outcome. `u` and `v` are noise, for options to draw on."""
    rng, n = np.random.default_rng(seed), n_rct + n_obs
    d = pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(2, size=n)})
    d["s"] = 0.5 * d.x + 0.7 * d.t + rng.normal(size=n)
    eta = 0.3 * d.x - 0.4 * d.s
    d["y"], d["event"] = eta + rng.normal(size=n), 1.0 * (rng.random(n) < expit(eta))
    times = rng.exponential(1 / np.c_[np.full(n, 0.07), 0.2 * np.exp(eta), np.full(n, 0.05)])
    d["time"], d["status"] = times.min(axis=1), times.argmin(axis=1)
    d["u"], d["v"], d["sex"] = rng.random(n), rng.random(n), rng.choice(["F", "M"], n)
    d["t"], d["id"], d["w"] = d.t.map({1: "drug", 0: "none"}), np.arange(n), 0.5 + 2 * d.v
    d["ward"] = np.where(d.id < n_rct, d.id % 40, 100 + d.id % 60)
    d.loc[(d.id < n_rct) & (rng.random(n) < 0.4), ["y", "event"]] = np.nan
    return d[:n_rct], d[n_rct:].reset_index(drop=True)


RCT, OBS = (f.assign(t=1 * (f.t == "drug")) for f in draw(300, 500))


def censored(rct=RCT, obs=OBS, design=None, by=sf.TMLE, status="status > 0", **options):
    options = {
        "outcome": f"Surv(time, {status}) ~ x + s",
        "propensity": "t ~ x",
        "horizon": 4,
    } | options
    return by(make_design(rct, obs, **design or {}), **options)


@dataclass(frozen=True)
class Setting:
    """What one value of an option adds to the frames, the design, the estimator and `fit`."""

    frames: Callable = lambda frame: frame
    design: dict = field(default_factory=dict)
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    copies: tuple = ()
    """For pooling, how far each copy's surrogate is moved."""
    subgroups: str | None = None


def timed(status, **more):
    return Setting(model={"outcome": f"Surv(time, {status}) ~ x + s", "horizon": HORIZON, **more})


def blanks(frame):
    return frame.assign(s=frame.s.mask(frame.u < 0.2), x=frame.x.mask(frame.u > 0.95))


def third_arm(frame):
    return pd.concat([frame, frame[::5].assign(t="other", s=9.0)], ignore_index=True)


OFF = Setting()
ESTIMATORS = {
    "ipw": (sf.IPW, {}),
    "dr": (sf.DoublyRobust, {}),
    "tmle": (sf.TMLE, {}),
    "trial": (sf.TMLE, {"target_on": "trial"}),
    "indirect": (sf.TMLE, {"direct_effect": False}),
    "index": (sf.SurrogateIndex, {}),
    "efficient": (sf.SurrogateIndex, {"selection": "g ~ .", "surrogate_score": "t ~ x + s"}),
}
OPTIONS = {
    "outcome": {
        "continuous": Setting(model={"outcome": "y ~ x + s"}),
        "binary": Setting(model={"outcome": "event ~ x + s"}),
        "censored": timed("status > 0", measure="rmst"),
        "competing": timed("status", cause=1),
    },
    "landmark": {"-": OFF, "landmark": Setting(model={"landmark": LANDMARK})},
    "weights": {"-": OFF, "weights": Setting(design={"weights": "w"})},
    "clusters": {"-": OFF, "clusters": Setting(design={"cluster": "ward"})},
    "missing": {
        "-": OFF,
        "drop": Setting(blanks, model={"missing": "drop"}),
        "impute": Setting(blanks, model={"missing": "impute"}, fit={"n_imputations": 2}),
    },
    "arms": {"-": OFF, "third": Setting(third_arm)},
    "subgroups": {"-": OFF, "subgroups": Setting(subgroups="sex")},
    "pooling": {"-": OFF, "pool": Setting(copies=(0, 0.3))},
    "cov_type": {
        "plugin": Setting(fit={"cov_type": "plugin"}),
        "sandwich": Setting(fit={"cov_type": "sandwich"}),
        "bootstrap": Setting(fit={"n_boot": 12}),
    },
}
IDLE = {
    "weights": Setting(lambda frame: frame.assign(w=3.0), design={"weights": "w"}),
    "clusters": Setting(design={"cluster": "id"}),
    "drop": Setting(model={"missing": "drop"}),
    "impute": Setting(model={"missing": "impute"}),
    "third": Setting(third_arm),
    "subgroups": Setting(lambda frame: frame.assign(sex="F"), subgroups="sex"),
    "pool": Setting(copies=(0, 0)),
}
"""Each of these must give what its option's absence gives."""


def possible(case):
    timed = case["landmark"] == "-" or case["outcome"] in ("censored", "competing")
    return timed and (case["missing"], case["pooling"]) != ("impute", "pool")


def cost(case):
    """About how many plain fits its analysis takes."""
    fits = 5 if case["missing"] == "impute" else 2 if case["pooling"] == "pool" else 1
    return fits * (1 + (case["subgroups"] != "-"))


def covering(candidates, parts_of, cost_of):
    """A few of the candidates, among which every part of any of them occurs."""
    parts, costs = [parts_of(each) for each in candidates], [*map(cost_of, candidates)]
    every = sorted(set().union(*parts))
    has = np.array([[part in own for part in every] for own in parts])
    worth, chosen = 10**6 // has.sum(axis=0), []  # the common parts come along with the rare
    while worth.any():
        best = np.argmax(has @ worth / costs)
        worth[has[best]] = 0
        chosen.append(candidates[best])
    return chosen


def cases(seed):
    """A few values of all the options, among which every possible pair occurs."""
    every = [dict(zip(OPTIONS, c, strict=True)) for c in itertools.product(*OPTIONS.values())]
    every = [every[k] for k in np.random.default_rng(seed).permutation(len(every))]
    return covering(
        [*filter(possible, every)],
        lambda case: set(itertools.combinations(case.items(), 2)),
        lambda case: cost(case) ** 0.1,  # it only breaks ties, since each case has a fixed cost too
    )


COMBINATIONS = [
    {"estimator": name, **case} for seed, name in enumerate(ESTIMATORS) for case in cases(seed)
]


def settings_of(case):
    """Look up the setting for each option's value in a case."""
    return {option: values[case[option]] for option, values in OPTIONS.items()}


def covering_imputation(cases):
    """Choose a few cases in which every estimator and every option's value meets imputation.

    Imputed fits have the most code for large data. The other values of `missing` and `pooling`
    occur at least once.
    """

    def parts(case):
        own = {("missing", case["missing"]), ("pooling", case["pooling"])}
        return own | set(case.items()) if case["missing"] == "impute" else own

    return covering(cases, parts, cost)


def with_checks(cases):
    """Each case, and those of its options to check by themselves there.

    An option's value is checked in enough cases to meet each estimator, and each value of every
    other option. Weights and clusters meet each estimator with each kind of standard error.
    """

    def enough(value):
        def parts(case):
            kind = case["cov_type"] if value in ("weights", "clusters") else ""
            return {*case.items(), (case["estimator"], kind)}

        return covering([case for case in cases if value in case.values()], parts, cost)

    needed = {value: enough(value) for value in IDLE}
    return [(case, [o for o, v in case.items() if case in needed.get(v, ())]) for case in cases]


def analyse(estimator, settings, data, *, swap=False, time_unit=1.0):
    """The estimates and standard errors of the fit, and the effects in any subgroups."""

    def merged(part):
        return {k: v for each in settings.values() for k, v in getattr(each, part).items()}

    for setting in settings.values():
        data = [setting.frames(frame) for frame in data]
    kind, own = ESTIMATORS[estimator]
    model = {"propensity": "t ~ x", **own, **merged("model")}
    model |= {key: time_unit * model[key] for key in ("horizon", "landmark") if key in model}
    arms = dict(zip(("treated", "control"), ["drug", "none"][:: -1 if swap else 1], strict=True))

    def fit(moved):
        frames = (f.assign(s=f.s + moved * f.v, time=time_unit * f.time) for f in data)
        design = sf.FusionDesign(*frames, treatment="t", surrogates="s", **arms, **merged("design"))
        return kind(design, **model).fit(seed=0, progress=False, **merged("fit"))

    with silence(sf.FusionWarning):
        copies, by = settings["pooling"].copies, settings["subgroups"].subgroups
        result = sf.pool(map(fit, copies)) if copies else fit(0)
        table = pd.DataFrame({"estimate": result.params, "se": result.bse})
        if by:
            table = pd.concat([table, result.subgroups(by).table[["estimate", "se"]]])
    return result, table / (time_unit if model.get("measure") == "rmst" else 1)
