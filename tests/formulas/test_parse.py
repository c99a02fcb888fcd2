"""What a formula's text means, where that is not what a user of R or a spreadsheet expects."""

import unicodedata

import numpy as np
import pytest
from patsy.parse_formula import parse_formula

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, make_model, mild_design


def fit(change=lambda frame: frame, **options):
    return make_model("dr", make_design(*map(change, frames())), **options).fit()


def renamed(**names):
    return lambda frame: frame.rename(columns=names)


def test_patsys_private_parse_tree_is_as_formulas_parse_expects():
    """If this fails, patsy has changed `patsy.parse_formula`, which formulas/parse.py reads."""
    tree = parse_formula("y ~ (a + b)**2 - log( c )")
    left, right = tree.args
    power, removed = right.args
    assert [node.type for node in (tree, left, right, power)] == ["~", "PYTHON_EXPR", "-", "**"]
    assert removed.token.extra == "log(c)"
    assert power.args[1].origin.relevant_code() == "2"


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"y": "y - x1"}, r"I\(y - x1\) ~"),
        ({"y": "y - 1"}, r"I\(y - 1\) ~"),
        ({"outcome": "y ~ s + (x1:x2)**2"}, r"Write I\(\(x1 \* x2\)\*\*2\)"),
        ({"y": "-y"}, r"I\(-y\) ~"),
        ({"y": "y / y"}, r"I\(y / y\) ~"),
        ({"propensity": "t - flag ~ x1"}, "left-hand side"),
        ({"x": "x1 + (1|flag)"}, "random effect.*cluster="),
        ({"x": "(1 + x1 | site)"}, "random effect"),
        ({"x": "(x1 || site)"}, "random effect"),
        ({"x": "offset(x1)"}, "Offsets are not supported"),
        ({"x": "cluster(site)"}, "named on the design"),
        ({"x": "I(site %in% c('a', 'b'))"}, "isin"),
        ({"offset": "x1"}, "Offsets are not supported"),
    ],
)
def test_refused_with_the_spelling(options, pattern):
    with pytest.raises(sf.FusionError, match=pattern):
        fit(**options)


@pytest.mark.parametrize("name", ["PD-L1", "x1-flag", "IL-6", "mg/dl", "CD4:CD8"])
def test_a_name_with_operators_is_not_split(name):
    with pytest.raises(sf.FusionError, match=f'Q\\("{name}"\\)'):
        fit(renamed(x2=name), x=f"x1 + {name}")
    assert_same(fit(renamed(x2=name), x=f"x1 + Q('{name}')"), fit())


@pytest.mark.parametrize(
    ("term", "pattern"),
    [
        ("I(site == 'A')", "looks for 'A'.*Did you mean 'a'"),
        ("I(site.isin(['a', 'd']))", "looks for 'd'"),
        ("I(flag != 2)", "looks for 2"),
        ("I(x2 > 99)", "constant in all"),
        ("x2 - flag", "subtracts 'flag'"),
        ("(flag | flag)", "random effect"),
    ],
)
def test_a_term_that_comes_to_nothing_warns(term, pattern):
    with pytest.warns(sf.InputWarning, match=pattern):
        fit(x=f"x1 + {term}")


@pytest.mark.parametrize("term", ["I(k >= 0.7)", "I(k == -0.3)", "np.digitize(k, [0.1, 0.7])"])
def test_a_float32_value_meets_its_own_threshold(term):
    def rounded(kind):
        return lambda frame: frame.assign(k=frame["x2"].round(1).astype(kind))

    assert_same(*(fit(rounded(kind), outcome=f"y ~ s + {term}") for kind in ("f4", "f8")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["dose_\N{MICRO SIGN}g", "\N{LATIN SMALL LIGATURE FI}t", "a\u0302ge", "âge"]
)
def test_a_name_is_found_however_it_is_encoded(name):
    rct, obs = frames()
    other = unicodedata.normalize("NFD", name)
    design = make_design(rct.rename(columns={"x2": name}), obs.rename(columns={"x2": other}))
    for x in (name, other, f"I({name})", f"Q('{other}')"):
        assert_same(make_model("dr", design, x=f"x1 + {x}").fit(), fit())


def test_nested_and_crossed_spellings_are_one_model():
    nested, crossed = (fit(outcome=f"y ~ C(t){sign}(x1 + x2 + s)") for sign in "/*")
    assert_same(nested, crossed)
    assert nested.test_direct_effect().pvalue == pytest.approx(crossed.test_direct_effect().pvalue)
    table = fit(outcome="y ~ site/(x1 + s)").omit_covariates()
    by_hand = fit(outcome="y ~ x1 + s", adjustment="~ site/x1")
    assert table.loc["site", "estimate"] == pytest.approx(by_hand.params["ate"])


@pytest.mark.parametrize("x", ["site * x1 + I(x2 > 0)", "C(flag, Sum):site + log(x1 + 9):x2"])
def test_a_nuisance_predicts_from_a_frame_by_name(x):
    design = mild_design()
    model = make_model("ipw", design, outcome=f"y ~ s + {x}").fit().nuisance["outcome"]["control"]
    rows = design.data.query("g == 0 and t == 0")
    assert model.fittedvalues.index.equals(rows.index)
    np.testing.assert_allclose(model.predict(rows.iloc[:, ::-1]), model.fittedvalues)
    np.testing.assert_allclose(model.predict(rows[:1]), model.fittedvalues[:1])
    np.testing.assert_allclose(model.predict(model.model.exog), model.fittedvalues)
    np.testing.assert_allclose(model.get_prediction(rows).predicted_mean, model.fittedvalues)
    with pytest.raises(sf.FusionError, match="did not occur in the data"):
        model.predict(rows.assign(site="z"))


def test_a_nuisance_does_not_recompute_a_term_that_depends_on_other_rows():
    model = fit(x="center(x1)").nuisance["outcome"]["control"]
    with pytest.raises(sf.FusionError, match=r"'center\(x1\)' depends on the other rows"):
        model.predict(frames()[0])


@pytest.mark.parametrize(
    ("outcome", "dotted", "written"),
    [
        ("y ~ x1 + site + s", {}, {"selection": "g ~ x1 + site + s"}),
        (
            "y ~ x1 + log(x2 + 9.) + s + t",
            {"propensity": "t ~ ."},
            {"propensity": "t ~ x1 + log(x2 + 9.)"},
        ),
        ("y ~ x1 + x2 + s", {"selection": "g ~ . - x2 + flag"}, {"selection": "g ~ x1 + s + flag"}),
        ("y ~ x1 + x2 * s", {"adjustment": "~ .**2"}, {"adjustment": "~ x1 + x2 + x1:x2"}),
        ("y ~ C(t)/(x1 + s)", {"propensity": ". ~ ."}, {"propensity": "t ~ x1"}),
        ("y ~ s", {"propensity": "t ~ ."}, {"propensity": "t ~ 1"}),
    ],
)
def test_a_dot_is_the_outcomes_terms_that_the_model_may_use(outcome, dotted, written):
    design, shared = mild_design(), {"outcome": outcome, "propensity": 0.5}
    short, long = (sf.DoublyRobust(design, **shared | each).fit() for each in (dotted, written))
    assert_same(short, long)
    assert str(short.summary()) == str(long.summary())


def test_a_dot_carries_the_callers_functions_and_serves_the_censoring_model():
    bend = np.tanh  # noqa: F841
    design = sf.simulation.censored_scenario().design(seed=0)
    shared = {"outcome": "Surv(time, status) ~ bend(x) + s", "horizon": 3}
    short = sf.TMLE(design, propensity="t ~ .", censoring="~ . - s", **shared)
    long = sf.TMLE(design, propensity="t ~ bend(x)", censoring="~ bend(x)", **shared)
    assert_same(short.fit(), long.fit())


@pytest.mark.slow
def test_a_formula_with_hundreds_of_terms():
    many = " + ".join(f"I(x1 + {k})" for k in range(450))
    assert_same(fit(outcome=f"y ~ s + {many}"), fit(outcome="y ~ s + x1"), rtol=1e-6)
