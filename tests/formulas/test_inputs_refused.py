"""Input that must be refused or warned about, and what the message must say."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import surrofuse as sf
from surrofuse.models import newton, statsmodels_fit
from tests.helpers import (
    KINDS,
    PUBLISHED,
    ROBUST,
    ROOT,
    frames,
    frames_for,
    make_design,
    make_model,
    mild_design,
    silence,
    specify,
)

every_kind = pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=() if kind == "tmle" else pytest.mark.slow) for kind in KINDS]
)


def put(name, value, rows=3):
    """Overwrite a column's first rows."""

    def change(frame):
        column = frame[name].astype(object if isinstance(value, str | list) else float)
        column.iloc[:rows] = [value] * rows
        return frame.assign(**{name: column})

    return change


def assign(**columns):
    return lambda frame: frame.assign(**columns)


def refused(pattern, action):
    with pytest.raises(sf.FusionError, match=pattern) as caught:
        action()
    assert isinstance(caught.value, ValueError)
    assert caught.value.__suppress_context__ or caught.value.__context__ is None


DATES = assign(x2=lambda f: pd.Timestamp("2020-01-01") + pd.to_timedelta(f.index % 9, "D"))
BAD_FRAMES = [
    ("rct", put("x1", np.nan), "trial frame has missing.*'x1' in 3 rows.*missing='drop'"),
    ("obs", put("s", np.inf), "observational frame has missing or infinite.*'s' in 3 rows"),
    ("obs", put("y", np.nan, 7), "observational.*'y' in 7 rows"),
    ("rct", put("t", np.nan), "trial.*'t' in 3 rows"),
    ("obs", assign(y=None), "'y' in 400 rows. No row is complete"),
    ("rct", lambda f: f.rename(columns={"x1": "X1"}), "'x1' is not in the trial.*mean 'X1'"),
    ("obs", lambda f: f.rename(columns={"s": "s "}), "'s' is not in the observational.*mean 's '"),
    ("obs", lambda f: f.drop(columns="y"), "'y' is not in the observational"),
    ("rct", lambda f: f.set_index("x1"), "'x1' is not in the trial.*reset_index"),
    ("obs", put("x1", "1,5"), "'x1'.*text in the observational.*'1,5' in 3 rows.*decimal=','"),
    ("obs", put("x1", "<0.1"), "'x1'.*text in the observational.*'<0.1' in 3 rows"),
    ("rct", put("s", "."), r"'s'.*text in the trial.*'\.' in 3 rows.*na_values"),
    ("both", put("flag", "n/a"), r"'flag'.*'n/a' in 3 rows.*C\(flag\)"),
    ("both", assign(x1=lambda f: f["x1"].astype(str)), "'x1'.*stored as text.*to_numeric"),
    ("both", assign(x1=lambda f: f["x1"].astype(str).astype("category")), "stored as text"),
    ("both", assign(x1=lambda f: f["x1"].astype("category")), "'x1'.*identifier.*560 distinct"),
    ("obs", put("y", "n/a"), "'y'.*stored as text.*3 rows"),
    ("both", DATES, r"'x2'.*dates.*160 trial rows.*C\(x2\)"),
    ("both", lambda f: DATES(f).astype({"x2": str}), "'x2'.*dates"),
    ("both", lambda f: DATES(f).assign(x2=lambda f: f["x2"].dt.date), "'x2'.*dates"),
    ("both", lambda f: DATES(f).assign(x2=lambda f: f["x2"].dt.strftime("%d.%m.%Y")), "dates"),
    ("both", assign(x2=lambda f: "P" + (f.index + len(f) * 9).astype(str)), "'x2'.*identifier"),
    ("obs", assign(site=1), "'site' holds text in the trial.*numbers in the observational"),
    ("obs", put("site", "A "), "'site'.*case or outer spaces.*'A ' in 3 observational rows"),
    ("obs", put("site", [1]), "'site' holds list objects in 3 rows of the observational"),
    ("both", assign(t=lambda f: f["t"] + 1), "'t' has.*trial rows.*treated="),
    ("both", assign(t=lambda f: f["t"].map({0: "no", 1: "yes"})), "'yes'.*treated="),
    ("obs", put("t", 2), "2 in 3 observational rows.*3 arms"),
    ("rct", assign(t=1), "1 in 160 trial rows.*empty arm"),
    ("obs", lambda f: f[:0], "observational frame is empty"),
    ("obs", assign(y=lambda f: np.where(f["y"] > 0, "dead", "alive")), "'y' is text.*400 obs.*=="),
    ("obs", assign(y=1.0), "'y' is 1 in"),
]


@every_kind
@pytest.mark.parametrize(("which", "change", "pattern"), BAD_FRAMES, ids=[b[2] for b in BAD_FRAMES])
def test_bad_frame(kind, which, change, pattern):
    data = [
        change(frame) if which in (name, "both") else frame
        for name, frame in zip(("rct", "obs"), frames_for(kind), strict=True)
    ]
    refused(pattern, lambda: make_model(kind, make_design(*data), x="x1 + x2 + site + flag").fit())


UNPREDICTED = [
    (
        "rct",
        put("site", "new", 14),
        "'site' (has level|is) 'new' in .* trial rows?,? but in no.*Merge",
    ),
    ("obs", assign(flag=0), "'flag' (is constant or collinear.*observational|differs).*trial rows"),
    ("obs", assign(x2=lambda f: 2 * f["x1"]), "'x1', 'x2' is constant or collinear"),
]


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize(("which", "change", "pattern"), UNPREDICTED, ids=["level", "flag", "sum"])
def test_trial_rows_that_the_registry_cannot_predict(kind, which, change, pattern):
    """A penalised model warns instead, and the trial's own outcomes need no such prediction."""
    data = dict(zip(("rct", "obs"), frames_for(kind), strict=True))
    design = make_design(**data | {which: change(data[which])})
    model = make_model(kind, design, x="x1 + x2 + site + flag")
    if kind in PUBLISHED:
        refused(pattern, model.fit)
    elif kind == "trial":
        assert abs(model.fit().params["ate"] - 0.7) < 3 * model.fit().bse["ate"]
    else:
        with silence(), pytest.warns(sf.OverlapWarning, match=pattern):
            model.fit()


WIDE = " + ".join(f"I(x1 + {k})" for k in range(40))
BAD_OPTIONS = [
    ({"x": "log(flag)"}, r"'log\(flag\)'.*infinite values in \d+ trial rows and \d+ obs"),
    ({"x": "I(log(x1) > 0)"}, r"missing or infinite values in \d+ trial rows"),
    ({"x": "I(flag^2)"}, r"XOR.*I\(x\*\*2\)"),
    ({"x": "x1^2"}, "XOR"),
    ({"x": "(x1 + x2)^2"}, r"\(a \+ b\)\*\*2"),
    ({"x": "x1**2"}, r"Write I\(x1\*\*2\)"),
    ({"x": "(x1)**2"}, r"Write I\(.?x1.?\*\*2\)"),
    ({"outcome": "y ~ ."}, "List the terms"),
    ({"x": "factor(site)"}, r"Write C\(x\)"),
    ({"x": "as.factor(site)"}, r"Write C\(x\)"),
    ({"x": "poly(x1, 2)"}, r"I\(x\*\*2\)"),
    ({"x": "ns(x1, 3)"}, r"cr\(x"),
    ({"x": "`x1`"}, "Backticks"),
    ({"x": "body mass"}, r'Q\("body mass"\)'),
    ({"x": "(1 | site)"}, "could not be computed"),
    ({"x": "nothing(x1)"}, r"nothing\(\), which is not defined"),
    ({"x": "(x1"}, "could not be parsed"),
    ({"x": "I(site == 1)"}, "compares 'site', which holds text, with 1"),
    ({"x": "I(x1.mean())"}, "one value for each"),
    ({"x": "C(site, Treatment('z'))"}, "could not be coded"),
    ({"x": "C(site, levels=['a', 'b'])"}, r"'c' in \d+ trial rows.*List every level"),
    ({"x": "id"}, "'id' is not in the trial"),
    ({"x": "log(id)"}, "'id' is not in the trial"),
    ({"x": "x1 + g"}, "'g', which is the source indicator"),
    ({"x": "x1 + y"}, "'y', which is the outcome"),
    ({"propensity": "t ~ x1 + log(s + 9)"}, "propensity formula.*'s', which is a surrogate"),
    ({"propensity": "t ~ y"}, "'y', which is the outcome"),
    ({"propensity": "flag ~ x1"}, "'flag' on its left-hand side.*t ~"),
    ({"propensity": "I(1 - t) ~ x1"}, "left-hand side"),
    ({"outcome": "y ~ x1 + x2"}, "no surrogate"),
    ({"outcome": "y ~ x1 + s - s"}, "no surrogate"),
    ({"outcome": "~ x1 + s"}, "one outcome on its left"),
    ({"outcome": "y + x2 ~ x1 + s"}, "one outcome on its left"),
    ({"outcome": "t ~ x1 + s"}, "Put the long-term outcome there"),
    ({"outcome": "s ~ x1 + s"}, "Put the long-term outcome there"),
    ({"outcome": "y"}, "must be a formula"),
    ({"propensity": 1}, "strictly between 0 and 1"),
    ({"propensity": np.nan}, "strictly between 0 and 1"),
    ({"propensity": "flag"}, "'flag' has .* in 160 rows of the trial.*between 0 and 1"),
    ({"propensity": "p"}, "'p' is not in the trial.*known probabilities"),
    ({"propensity": np.full(160, 0.5)}, "name of a column"),
    ({"y": "I(1 + (y > 0))", "family": "binomial"}, r"has 2 in \d+ observational rows.*\[0, 1\]"),
    ({"family": "poisson"}, "0 or more"),
    ({"family": "gamma"}, "positive"),
    ({"family": "binomal"}, "Did you mean 'binomial'"),
    ({"missing": "ignore"}, "'raise', 'drop'"),
    ({"x": f"({WIDE})**12"}, "limit on a design matrix is 2,000 columns"),
    ({"x": "C(x1):C(x2)"}, "313,600 columns"),
    ({"x": "bs(x1, df=10**9)"}, "limit on a design matrix"),
]


@every_kind
@pytest.mark.parametrize(("options", "pattern"), BAD_OPTIONS, ids=[b[1] for b in BAD_OPTIONS])
def test_bad_option(kind, options, pattern):
    refused(pattern, lambda: make_model(kind, make_design(*frames_for(kind)), **options).fit())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options", "pattern"),
    [
        *[
            (kind, {"normalise": True}, "no keyword 'normalise'. Did you mean 'normalize'")
            for kind in PUBLISHED
        ],
        *[(kind, {"normalize": "False"}, "True or False") for kind in PUBLISHED],
        *[
            (kind, {"outcome": "y ~ C(x1) + s"}, "more rows than coefficients")
            for kind in PUBLISHED
        ],
        ("dr", {"adjustment": "~ x1 + s"}, "adjustment formula.*surrogate"),
        ("dr", {"adjustment": "y ~ x1"}, "Leave that side empty"),
        ("dr", {"selection": "t ~ x1 + s"}, "Put the source indicator there"),
        ("dr", {"selection": "g ~ s + y"}, "the outcome"),
        ("dr", {"population": "obs", "participation": "g ~ s"}, "participation.*surrogate"),
        ("dr", {"participation": "g ~ x1"}, "needs population='obs'"),
        ("dr", {"population": "all"}, "'rct', 'trial', 'obs'"),
        ("dr", {"weight_cap": 0}, "strictly between 0 and inf"),
        ("dr", {"outcome": "y ~ s + I(t == 2)"}, "same in all 560 rows"),
        ("ipw", {"outcome": "y ~ s + I(t == 'drug')"}, "treatment is coded as 0/1"),
        ("index", {"outcome": "y ~ s + t"}, "no direct effect"),
        ("index", {"selection": "g ~ s"}, "needs both"),
        ("efficient", {"selection": "g ~ s + t"}, "no direct effect"),
    ],
)
def test_bad_option_of_one_estimator(kind, options, pattern):
    refused(pattern, lambda: make_model(kind, mild_design(), **options).fit())


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"cov_type": "HC3"}, "'plugin', 'sandwich', 'bootstrap'"),
        ({"nboot": 10}, "Did you mean 'n_boot'"),
        ({"n_boot": 1}, "at least 2"),
        ({"seed": -1}, "at least 0"),
        ({"n_jobs": 0}, "every core"),
    ],
)
def test_bad_fit_option(options, pattern):
    refused(pattern, lambda: make_model("ipw", mild_design()).fit(**options))


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"treated": "drug"}, "neither label"),
        ({"surrogates": ["s", "t"]}, "named twice"),
        ({"surrogate": "s"}, "Did you mean 'surrogates'"),
        ({"cluster": "ward"}, "'ward' is not in the trial"),
    ],
)
def test_bad_design_option(options, pattern):
    refused(pattern, lambda: make_design(*frames(), **options))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "trial"])
def test_only_the_trials_own_outcomes_can_do_without_a_surrogate(kind):
    design = make_design(*frames(), surrogates=[])
    refused("at least one surrogate.*target_on='trial'", lambda: make_model(kind, design))


@every_kind
def test_a_callers_array_never_stands_in_for_a_column(kind):
    age, data = np.arange(560.0), mild_design().data  # noqa: F841
    for term in ("age", "I(age * x1)", "data.x1", "I(data['x1'])"):
        estimator, formulas = specify(kind, x=term)
        with pytest.raises(sf.FusionError, match="is not in the trial frame"):
            estimator(mild_design(), **formulas)


def test_the_error_for_a_level_that_one_arm_lacks():
    rct, obs = frames()
    rct.loc[rct.index[rct["t"] == 1][:14], "site"] = "C2"
    obs.loc[obs.index[obs["t"] == 0][:9], "site"] = "C2"
    design = make_design(rct, obs)
    refused(
        "Column 'site' has level 'C2' in 14 treated trial rows but in no treated observational "
        "row, so the outcome model cannot predict them. Merge that level, drop those rows, or pool "
        "the arms by adding 't' to the outcome formula.",
        sf.IPW(design, outcome="y ~ site + s", propensity=0.5).fit,
    )
    pooled = ROBUST | {"outcome": "y ~ site + s + t"}
    summary = " ".join(str(sf.DoublyRobust(design, **pooled).fit().summary()).split())
    assert "'C2' in 14 treated trial rows but in no control trial row. The adjustment" in summary
    assert np.isfinite(sf.DoublyRobust(design, adjust_on="trial", **pooled).fit().bse).all()


@pytest.mark.parametrize("kind", ["ipw", "dr"])
def test_an_empty_observational_arm(kind):
    rct, obs = frames()
    design = make_design(rct, obs[obs["t"] == 0])
    refused("treated arm.*empty.*observational", make_model(kind, design).fit)


def test_the_observational_population_must_be_covered_by_the_trial():
    rct, obs = frames()
    design = make_design(rct, put("site", "elsewhere", 30)(obs))
    model = make_model("dr", design, x="x1 + site", population="obs")
    refused("'elsewhere' in 30 observational rows but in no trial row.*population='rct'", model.fit)
    design = make_design(rct, put("x1", 9.0, 30)(obs))
    with pytest.warns(sf.OverlapWarning, match="observational rows lie well outside the trial"):
        make_model("dr", design, population="obs").fit()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_an_oversized_matrix_is_refused_under_a_memory_cap():
    script = """
import resource
from tests.helpers import *
rct, obs = frames(n_obs=300_000)
design = make_design(*(f.assign(k=f.index % 1500, j=f.index % 1400) for f in (rct, obs)))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
product = "*".join(f"I(x1 + {k})" for k in range(40))
for x in ["C(k)", "C(k):C(j)", "C(x1)", "cr(x1, df=1900)", product]:
    try:
        make_model("dr", design, x=x)
    except sf.FusionError as error:
        print("limit on a design matrix" in str(error))
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.split() == ["True"] * 5, run.stderr


def warned(category, pattern, model):
    """The fit goes on, and its summary repeats the warning."""
    with pytest.warns(sf.FusionWarning) as caught:
        fit = model.fit()
    [doubt] = [w for w in caught if w.category is category and re.search(pattern, str(w.message))]
    assert doubt.filename == __file__
    assert str(doubt.message) in " ".join(fit.summary().as_text().split())
    assert np.isfinite(fit.params).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, "probit", "poisson"])
@pytest.mark.parametrize("kind", PUBLISHED)  # a penalised fit cannot separate
def test_quasi_separation_warns(kind, family):
    rct, obs = frames("binary")
    by_arm = kind in ("ipw", "dr")
    obs.loc[(obs["site"] == "a") & ((obs["t"] == 0) | (not by_arm)), "y"] = 0
    model = make_model(kind, make_design(rct, obs), x="x1 + site", family=family)
    warned(
        sf.SeparationWarning, f"outcome model{' in the control arm' * by_arm} has separation", model
    )


def test_separation_of_the_scores_warns():
    rct, obs = frames()
    rct.loc[rct["site"] == "a", "t"] = 1
    model = make_model("ipw", make_design(rct, obs), x="site")
    warned(sf.SeparationWarning, "propensity model has separation", model)
    rct, obs = frames()
    model = make_model("dr", make_design(rct, obs.assign(flag=0)), selection="g ~ s + flag")
    warned(sf.SeparationWarning, "selection model in the treated arm has separation", model)


def test_non_convergence_warns(monkeypatch):
    monkeypatch.setattr(statsmodels_fit, "MAX_ITERATIONS", 1)
    monkeypatch.setattr(newton, "MAX_ITERATIONS", 1)
    model = make_model("ipw", mild_design("binary"))
    warned(sf.ConvergenceWarning, "outcome model in the treated arm did not converge", model)


@every_kind
def test_extrapolation_warns(kind):
    rct, obs = frames_for(kind)
    if kind == "trial":
        rct.loc[rct.index[rct["t"] == 1][:2], "y"] = np.nan
    rct.loc[rct.index[rct["t"] == 1][:2], "x2"] = 15
    model = make_model(kind, make_design(rct, obs))
    warned(sf.OverlapWarning, "trial rows lie well outside.*'x2' in 2 rows", model)


def test_heavy_weights_warn():
    rct, obs = frames()
    model = make_model("dr", make_design(rct.assign(x2=rct["x2"] + 3.5), obs), propensity=0.5)
    warned(sf.OverlapWarning, r"treated arm, \d+% of the weight falls on 3 of", model)


@every_kind
def test_a_two_valued_outcome_warns_unless_gaussian_is_asked_for(kind):
    design = make_design(*frames_for(kind, "binary"))
    warned(sf.OutcomeWarning, "values 1 and 2.*Gaussian", make_model(kind, design, y="I(y + 1)"))
    assert make_model(kind, design, y="I(y + 1)", family="gaussian").fit().nobs == 560


def test_an_impossible_predicted_mean_warns():
    rct, obs = frames("positive")
    rct.loc[0, "s"] = 40
    model = make_model("ipw", make_design(rct, obs), family=families.Gamma())
    warned(sf.OutcomeWarning, "impossible mean in 1 trial row", model)


def test_few_clusters_warn():
    model = make_model("ipw", make_design(*frames(), cluster="site"))
    warned(sf.InferenceWarning, "trial frame has only 3 clusters", model)


def test_an_effect_with_no_variance_is_refused():
    rct, obs = frames()
    model = make_model("index", make_design(rct.assign(s=1), obs), x="site")
    refused("zero, apart from rounding.*constant in the trial", model.fit)


def test_a_partly_known_trial_outcome_is_still_no_covariate():
    options = {"outcome": "I(y - x1) ~ y + s", "missing": "drop"}
    refused(
        "'y', which is the outcome", lambda: make_model("ipw", mild_design(follow=40), **options)
    )
