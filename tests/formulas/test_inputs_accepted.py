"""Frames and formulas that must give the same result as clean ones."""

import functools
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

import surrofuse as sf
from tests.helpers import (
    KINDS,
    TARGETED,
    arm_means,
    assert_same,
    by_hand,
    frames_for,
    make_design,
    make_model,
    silence,
    specify,
    with_outcome,
)

X = "x1 + x2 + site + flag"
pytestmark = [pytest.mark.slow, pytest.mark.parametrize("kind", KINDS)]


def fit(kind, rct, obs, x=X, treated=None, **options):
    return make_model(kind, make_design(rct, obs, treated=treated), x=x, **options).fit()


@functools.cache
def clean_fit(kind, outcome="gaussian"):
    return fit(kind, *frames_for(kind, outcome))


def cast(types):
    return lambda frame: frame.astype({name: t for name, t in types.items() if name in frame})


def levels(*order, ordered=False):
    return cast({"site": pd.CategoricalDtype(order, ordered)})


def unchanged(frame):
    return frame


def with_junk(frame):
    n = len(frame)
    junk = {
        "notes": [None, "a", 3, [1]] * (n // 4),
        "when": pd.date_range("2020-01-01", periods=n, tz="UTC").where(frame["flag"] == 1),
        "gap": np.nan,
        "level": pd.Categorical(["u", None] * (n // 2)),
        "z": 1j,
    }
    return frame.assign(**junk).rename(columns={"gap": 7})


BOTH = {
    "bool": cast({"t": bool, "y": bool, "flag": bool}),
    "boolean": cast({"t": "boolean", "y": "boolean", "flag": "boolean"}),
    "nullable": cast(
        {"t": "Int64", "y": "Int8", "x1": "Float64", "s": "Float64", "site": "string"}
    ),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda frame: frame.astype(object),
    "object bools": lambda f: f.assign(t=f["t"].astype(bool).astype(object)),
    "decimal": lambda frame: frame.assign(x1=frame["x1"].map(Decimal)),
    "unsigned": cast({"t": "uint8", "y": "uint8", "flag": "uint8"}),
    "sparse": cast({"flag": pd.SparseDtype(int, 0)}),
    "category": cast(dict.fromkeys(["t", "y", "site", "flag"], "category")),
    "bool category": lambda f: f.assign(t=f["t"].astype(bool).astype("category")),
    "duplicate index": lambda frame: frame.set_axis([0] * len(frame)),
    "multi-level index": lambda frame: frame.set_index(["site", "flag"], drop=False),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0).iloc[:, ::-1],
    "junk": with_junk,
    "polars": pl.from_pandas,
    "polars categories": lambda f: pl.from_pandas(f).cast({"site": pl.Categorical, "t": bool}),
}
CHANGES = {
    **{name: (change, change) for name, change in BOTH.items()},
    **{f"{name} in the trial": (BOTH[name], unchanged) for name in ("bool", "category", "junk")},
    "other levels": (levels("c", "b", "a", "z"), levels("y", "a", "b", "c", ordered=True)),
    "indicator present": (lambda f: f.assign(g=True), lambda f: f.assign(g=0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_same_frame_in_another_form(kind, name):
    clean = frames_for(kind, "binary")
    changed = [change(frame) for change, frame in zip(CHANGES[name], clean, strict=True)]
    assert_same(fit(kind, *changed), clean_fit(kind, "binary"))
    design = make_design(*changed)
    assert design.data["g"].tolist() == [1] * 160 + [0] * 400
    assert design.data["y"].astype(float).sum() == pd.concat(clean)["y"].sum()


def test_float32(kind):
    narrow = [cast({"x1": "float32", "s": "float32", "y": "float32"})(f) for f in frames_for(kind)]
    wide = [cast({"x1": float, "s": float, "y": float})(frame) for frame in narrow]
    assert_same(fit(kind, *narrow), fit(kind, *wide), rtol=1e-12)


@pytest.mark.parametrize(
    ("labels", "treated"), [(["placebo", "drug"], "drug"), ([1, 2], 2), ([1, 0], 0)]
)
def test_treatment_labels(kind, labels, treated):
    labelled = [f.assign(t=f["t"].map(dict(enumerate(labels)))) for f in frames_for(kind)]
    assert_same(fit(kind, *labelled, treated=treated), clean_fit(kind))


def test_outcome_as_a_comparison(kind):
    rct, obs = frames_for(kind)
    expected = fit(kind, *with_outcome(lambda f: 1 * (f["y"] > 0.5), rct, obs))
    assert_same(fit(kind, rct, obs, y="I(y > 0.5)"), expected)
    text = with_outcome(lambda f: np.where(f["y"] > 0.5, "dead", "alive"), rct, obs)
    assert_same(fit(kind, *text, y="I(y == 'dead')"), expected)


def test_an_endpoint_may_use_a_baseline_covariate(kind):
    rct, obs = frames_for(kind)
    assert_same(
        fit(kind, rct, obs, y="I(y - x1)"),
        fit(kind, *with_outcome(lambda f: f.eval("y - x1"), rct, obs)),
    )


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(a**2)", lambda f: f["a"].astype(float) ** 2),
        ("I(b + (x1 > 0))", lambda f: f["flag"] + 1 * (f["x1"] > 0)),
        ("I((x1 > 0) - (x2 > 0))", lambda f: 1 * (f["x1"] > 0) - 1 * (f["x2"] > 0)),
        ("I(~b & (x1 > 0))", lambda f: (1 - f["flag"]) * (f["x1"] > 0)),
        ("log(a) + sqrt(a)", None),
        ("np.where(site == 'a', x1, 0)", lambda f: f["x1"] * (f["site"] == "a")),
        (
            "I(site.map({'a': 1, 'b': 5, 'c': 2}))",
            lambda f: f["site"].map({"a": 1, "b": 5, "c": 2}),
        ),
        ("exp(x1 / 3)", lambda f: np.exp(f["x1"] / 3)),
    ],
)
def test_arithmetic(kind, term, column):
    data = [
        f.assign(a=(20 + f.index % 20).astype("int8"), b=f["flag"] == 1) for f in frames_for(kind)
    ]
    if column is None:
        plain = [f.assign(u=np.log(1.0 * f["a"]), v=np.sqrt(1.0 * f["a"])) for f in data]
    else:
        plain = [f.assign(u=column(f), v=0) for f in data]
    assert_same(fit(kind, *data, x=f"x2 + {term}"), fit(kind, *plain, x="x2 + u + v"))


@pytest.mark.parametrize("value", [lambda f: f["x1"] * 100, lambda f: "pending"])
def test_a_trial_outcome_is_used_only_when_asked_for(kind, value):
    rct, obs = frames_for(kind)
    if kind == "trial":
        with pytest.raises(sf.FusionError, match="target_on='trial' needs"):
            fit(kind, rct.assign(y=value), obs, y="center(y)")
        return
    result = fit(kind, rct.assign(y=value), obs, y="center(y)")
    assert_same(result, fit(kind, rct, obs, y="center(y)"))
    assert "estimate does not use these data" in " ".join(result.summary().as_text().split())


@pytest.mark.parametrize(
    ("names", "x"),
    [
        (["body mass", "âge.ans"], 'Q("body mass") + Q("âge.ans") + C(site)'),
        (["age.years", "âge"], "age.years + âge + site"),
        (["C", "I"], "I(C) + I + C(site)"),
        (["Q", "T"], 'Q + Q("T") + C(site, Sum)'),
        (["np", "log"], "np + np.negative(log) + site"),
        (["Intercept", "lambda"], "Intercept + Q('lambda') + site"),
        (
            ["__import__('os').abort()", "a ~ b"],
            """Q("__import__('os').abort()") + Q('a ~ b') + site""",
        ),
    ],
)
def test_awkward_names(kind, names, x):
    renamed = [
        f.rename(columns=dict(zip(["x1", "x2"], names, strict=True))) for f in frames_for(kind)
    ]
    assert_same(fit(kind, *renamed, x=x), fit(kind, *frames_for(kind), x="x1 + x2 + site"))


def test_awkward_names_for_the_roles(kind):
    renamed = [
        f.rename(columns={"t": "T", "s": "S 1", "y": "C", "x1": "g"}) for f in frames_for(kind)
    ]
    design = sf.FusionDesign(*renamed, treatment="T", surrogates="S 1", source="in trial")
    formulas = {"outcome": "C ~ g + x2 + Q('S 1')", "propensity": "T ~ g + x2"}
    if kind in ("dr", "efficient"):
        formulas["selection"] = "Q('in trial') ~ g + x2 + Q('S 1')"
    if kind == "efficient":
        formulas["surrogate_score"] = "T ~ g + x2 + Q('S 1')"
    assert_same(
        make_model(kind, design, **formulas).fit(), fit(kind, *frames_for(kind), x="x1 + x2")
    )


def test_the_callers_functions_and_scalars(kind):
    def bend(values, by):
        values *= by  # in place, which must not reach the design
        return np.tanh(values)

    rate, x2, log, I = 0.5, np.zeros(560), math.log, np.eye(2)  # noqa: E741, F841
    design = make_design(*frames_for(kind))
    estimator, formulas = specify(kind, x="bend(x1, rate) + x1 + I(log(x2 + 9))")
    [model] = [estimator(design, **formulas) for _ in range(1)]
    plain = [f.assign(u=np.tanh(f["x1"] / 2), v=np.log(f["x2"] + 9)) for f in frames_for(kind)]
    assert_same(model.fit(), fit(kind, *plain, x="u + x1 + v"))


@pytest.mark.parametrize("term", ["bs(x1, df=4)", "cr(x1, df=4)", "center(x1)", "standardize(x1)"])
def test_stateful_transforms_are_computed_once(kind, term):
    design = make_design(*frames_for(kind))
    data = design.data
    basis = pd.DataFrame(np.asarray(patsy.dmatrix(f"0 + {term}", data))).add_prefix("b")
    names = " + ".join(basis.columns[: 3 if "cr" in term else None])
    if kind in TARGETED:  # the same columns, made beforehand on the stacked frames
        made = sf.FusionDesign.from_stacked(data.join(basis), treatment="t", surrogates="s")
        others = {"selection": "g ~ x1 + s", "adjustment": "~ x1"}
        result = make_model(kind, design, outcome=f"y ~ {term} + s", **others).fit()
        assert_same(result, make_model(kind, made, outcome=f"y ~ {names} + s", **others).fit())
        return
    expected = by_hand(data.join(basis), kind, outcome=f"y ~ {names} + s")
    options = {"adjustment": "~ x1 + x2"} if kind == "dr" else {}
    if kind == "efficient":  # its adjustment has the outcome's terms, on the trial's rows
        own = pd.DataFrame(np.asarray(patsy.dmatrix(f"0 + {term}", data[:160]))).add_prefix("c")
        terms = " + ".join(own.columns[: 3 if "cr" in term else None])
        data = data.join(basis).join(own).fillna(dict.fromkeys(own, 0))
        expected = by_hand(data, kind, outcome=f"y ~ {names} + s", adjustment=terms)
    result = make_model(kind, design, outcome=f"y ~ {term} + s", **options).fit()
    np.testing.assert_allclose(arm_means(result), expected, rtol=1e-7)


@pytest.mark.parametrize(("times", "plus"), [(1e6, 0), (1, 1e6), (1e6, 1e6), (1e-12, 0), (1e15, 0)])
@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
def test_other_units_and_repeats(kind, outcome, times, plus):
    moved = [
        f.assign(x1=f["x1"] * times + plus, x3=f["x1"], x4=f["x2"])
        for f in frames_for(kind, outcome)
    ]
    expected = clean_fit(kind, outcome)
    assert_same(fit(kind, *moved), expected, rtol=1e-6)
    assert_same(fit(kind, *moved, x=X + " + x3 + x4"), expected, rtol=1e-6)


def test_a_square_survives_a_large_offset(kind):
    moved, x = [f.assign(x1=f["x1"] + 1e5) for f in frames_for(kind)], "x1 + I(x1**2)"
    assert_same(fit(kind, *moved, x=x), fit(kind, *frames_for(kind), x=x), rtol=1e-3)


@pytest.mark.parametrize("as_dummy", [False, True])
@pytest.mark.parametrize("propensity", [0.5, "t ~ x1 + site"])
def test_a_level_only_in_the_observational_study(kind, propensity, as_dummy):
    rct, obs = frames_for(kind)
    obs.loc[:59, "site"] = "elsewhere"
    if as_dummy:
        rct, obs = (f.assign(site=1 * (f["site"] == "elsewhere")) for f in (rct, obs))
    # With its own coefficients in the outcome model, the level tells nothing about the trial.
    options = {"outcome": "y ~ site * (x1 + s)", "propensity": propensity}
    result, without = (fit(kind, rct, frame, **options) for frame in (obs, obs[60:]))
    if kind in TARGETED:  # a ridge shares a little between the levels
        assert (abs(result.params - without.params) < 0.25 * without.bse).all()
    else:
        np.testing.assert_allclose(result.params, without.params, rtol=1e-6)
        assert result.influence[160:220].abs().max() < 1e-6
    assert as_dummy or "'elsewhere' in 60 observational rows" in str(result.summary())
    design = make_design(rct, obs)
    resampled = make_model(kind, design, x=X, **options).fit(n_boot=50, seed=0).replicates
    assert not resampled[["failed", "separated"]].any(axis=None)


def test_dropping_missing_rows(kind):
    rct, obs = frames_for(kind)
    rct["x1"] = rct["x1"].astype("Float64").mask(rct.index < 3)
    rct["t"] = rct["t"].mask(rct.index == 9)
    obs["site"] = obs["site"].mask(obs.index < 5).mask(obs.index == 5, " ")
    obs.loc[[4, 20], "y"] = [np.nan, np.inf]
    x = "bs(x2, df=4) + I(x1 > 0) + site"
    result = fit(kind, rct, obs, x=x, missing="drop")
    assert_same(result, fit(kind, rct.dropna(), obs.drop([0, 1, 2, 3, 4, 5, 20]), x=x))
    text = " ".join(result.summary().as_text().split())
    assert "Dropped 4 trial rows" in text
    assert "'x1' in 3 rows" in text
    assert "Dropped 7 observational rows" in text
    assert "'y' in 2 rows" in text
    assert result.nobs == 549
    assert list(result.influence.index[:7]) == [3, 4, 5, 6, 7, 8, 10]


def test_known_probabilities_by_stratum(kind):
    design = make_design(*(f.assign(p=0.4 + 0.2 * f["flag"]) for f in frames_for(kind)))
    if kind in TARGETED:  # one mean for each arm, with the weights 1/e_t
        options = {"outcome": "y ~ s", "adjustment": "~ 1", "propensity": "p"}
        result, trial = make_model(kind, design, **options).fit(), design.data.query("g == 1")
        for t, arm in enumerate(["control", "treated"]):
            rows, model = trial[trial["t"] == t], result.nuisance["adjustment"][arm].model
            mean = np.average(model.endog, weights=1 / abs(1 - t - rows["p"]))
            assert result.params[f"mean_{arm}"] == pytest.approx(mean)
        return
    expected = by_hand(design.data, kind, propensity=design.data["p"])
    np.testing.assert_allclose(arm_means(make_model(kind, design, propensity="p").fit()), expected)


def test_c_says_that_labels_are_meant(kind):
    rct, obs = frames_for(kind)
    codes = {"a": 1, "b": 2, "c": 3}
    mixed = (
        rct.assign(site=rct["site"].map(codes).astype(str)),
        obs.assign(site=obs["site"].map(codes)),
    )
    assert_same(fit(kind, *mixed, x="x1 + C(site)"), fit(kind, rct, obs, x="x1 + site"))


def test_the_declared_reference_level_is_kept(kind):
    rct, obs = frames_for(kind)
    outcome = fit(kind, levels("z", "c", "a", "b")(rct), obs).nuisance["outcome"]
    assert list(next(iter(outcome.values())).params.index[1:3]) == ["site[T.a]", "site[T.b]"]


def test_a_stacked_frame_keeps_its_labels(kind):
    design = make_design(*frames_for(kind))
    shuffled = design.data.sample(frac=1, random_state=0)
    again = sf.FusionDesign.from_stacked(shuffled, treatment="t", surrogates="s")
    expected = make_model(kind, design).fit().influence
    pd.testing.assert_series_equal(make_model(kind, again).fit().influence.sort_index(), expected)


def test_later_changes_to_the_frames_do_not_reach_the_design(kind):
    rct, obs = frames_for(kind)
    design = make_design(rct, obs)
    obs.loc[:, "y"] *= 2
    with silence():
        design.data["y"] = 0
    assert_same(make_model(kind, design, x=X).fit(), clean_fit(kind))


def test_separation_in_a_level_that_the_trial_lacks_is_no_warning(kind):
    rct, obs = frames_for(kind, "binary")
    obs.loc[:19, ["site", "y"]] = "elsewhere", 1.0
    result, expected = fit(kind, rct, obs), fit(kind, rct, obs[20:])
    # A penalty grows with the number of terms, so the level moves a penalised fit a little.
    room = 0.1 * expected.bse.min() * (kind in TARGETED)
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-6, atol=room)
