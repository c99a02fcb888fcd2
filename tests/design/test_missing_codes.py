"""Markers such as "." that stand for a missing value, and flags whose empty cells mean "no"."""

import io
import re

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, words

MARKERS = [".", " . ", ".A", "NULL", "NA", "n/a", "#N/A", "nan", "<NA>", "-", "?", "\\N"]


def with_text(frame):
    """Add text columns, and a censored outcome."""
    return frame.assign(
        relapse=np.where(frame["y"] > 0.5, "Y", "N"),
        smoker=np.where(frame["flag"], "Y", "N"),
        arm=np.where(frame["t"], "drug", "placebo"),
        time=np.exp(-frame["y"] / 3),
        status=np.where(frame.index % 4, "dead", "alive"),
    )


RCT, OBS = map(with_text, frames(follow=160))


def marked(frame, name, marker):
    """Put a marker in every tenth row of a column."""
    return frame.assign(**{name: frame[name].mask(frame.index % 10 == 0, marker)})


def fit(rct=RCT, obs=OBS, outcome="y ~ x1 + x2 + s", **options):
    model = sf.TMLE(make_design(rct, obs), outcome=outcome, propensity=0.5, **options)
    if options.get("missing") == "impute":
        return model.fit(n_imputations=2, seed=1)
    return model.fit()


RELAPSE = 'I(relapse == "Y") ~ x1 + x2 + s'


@pytest.mark.parametrize("marker", [*MARKERS, "Missing"])
def test_a_marker_in_the_outcome_is_not_counted_as_no_event(marker):
    with pytest.raises(sf.FusionError, match="'relapse' has .* in 40 observational rows") as caught:
        fit(obs=marked(OBS, "relapse", marker), outcome=RELAPSE, missing="drop")
    assert repr(marker) in str(caught.value)


def test_a_marker_in_the_trials_outcome_stops_only_what_uses_that_outcome():
    rct = marked(RCT, "relapse", "NA")
    found = fit(rct, outcome=RELAPSE)
    assert_same(found, fit(outcome=RELAPSE))
    assert "'relapse' has 'NA' in 16 trial rows" in words(found.summary())
    with pytest.raises(sf.FusionError, match="'relapse' has 'NA' in 16 trial rows"):
        fit(rct, outcome=RELAPSE, target_on="trial")


@pytest.mark.parametrize(
    "label", ["Y.", "Y\N{ZERO WIDTH SPACE}", "\N{FULLWIDTH LATIN CAPITAL LETTER Y}"]
)
def test_another_spelling_of_the_event_gives_a_warning(label):
    with pytest.warns(sf.InputWarning, match="looks for 'Y', so it does not match"):
        fit(RCT.drop(columns="relapse"), marked(OBS, "relapse", label), RELAPSE)


def test_a_marker_that_the_term_names_is_intended():
    obs = marked(OBS, "relapse", "NA")
    found = fit(obs=obs, outcome='I(~relapse.isin(["N", "NA"])) ~ x1 + x2 + s')
    assert_same(found, fit(obs=marked(OBS, "relapse", "N"), outcome=RELAPSE))


@pytest.mark.parametrize("term", ["smoker", "C(smoker)", 'I(smoker == "Y")', "smoker:x1"])
def test_a_marker_in_a_covariate_gives_one_warning(term):
    rct, obs = (marked(frame, "smoker", "NULL") for frame in (RCT, OBS))
    with pytest.warns(sf.InputWarning, match="'NULL' in 16 trial rows and 40 obs") as caught:
        found = fit(rct, obs, f"y ~ x1 + x2 + {term} + s")
    assert len(caught) == 1
    renamed = (marked(frame, "smoker", "Not asked") for frame in (RCT, OBS))
    assert_same(found, fit(*renamed, f"y ~ x1 + x2 + {term} + s"))


@pytest.mark.parametrize(
    "labels",
    [
        ["None", "Some", "Unknown"],
        ["none", "mild", "Missing"],
        ["NA", "EU", "APAC"],
        ["-", "+", "++"],
    ],
)
def test_real_categories_give_no_warning(labels):
    rename = dict(zip("abc", labels, strict=True))
    rct, obs = (frame.assign(site=frame["site"].map(rename)) for frame in (RCT, OBS))
    outcome = "y ~ x1 + x2 + site + s"
    assert_same(fit(rct, obs, outcome), fit(outcome=outcome), rtol=1e-6)


@pytest.mark.parametrize("by", ["smoker", "smoker == 'Y'"])
def test_a_marker_in_a_subgroup_gives_a_warning(by):
    found = fit(marked(RCT, "smoker", "."), marked(OBS, "smoker", "."))
    with pytest.warns(sf.InputWarning, match=r"'smoker' has '\.' in 16 trial rows"):
        found.subgroups(by)


def test_a_marker_among_clusters_gives_a_warning():
    rct, obs = (f.assign(clinic=[f"c{k // 4}" for k in f.index]) for f in (RCT, OBS))
    design = make_design(rct, marked(obs, "clinic", "?"), cluster="clinic")
    with pytest.warns(sf.InputWarning, match=r"'clinic' has '\?' in 40 observational rows"):
        sf.IPW(design, outcome="y ~ x1 + x2 + s", propensity=0.5).fit()


def test_a_marker_is_an_arm_only_if_it_is_named():
    arms = {"treatment": "arm", "treated": "drug"}
    with pytest.raises(sf.FusionError, match=r"'arm' has '\.' in 40 observational rows"):
        make_design(RCT, marked(OBS, "arm", "."), control="placebo", **arms)
    rct, obs = (frame.replace({"arm": {"placebo": "-"}}) for frame in (RCT, OBS))
    design = make_design(rct, obs, control="-", **arms)
    assert design.data["arm"].tolist() == [*RCT["t"], *OBS["t"]]


def test_an_arm_that_read_csv_made_missing_is_explained():
    text = RCT.replace({"arm": {"placebo": "None"}}).to_csv(index=False)
    rct = pd.read_csv(io.StringIO(text))
    n_control = (RCT["t"] == 0).sum()
    with pytest.raises(sf.FusionError, match=f"missing value in {n_control} trial rows.*'None'"):
        make_design(rct, rct, treatment="arm", treated="drug")


def test_a_subgroup_flag_that_is_yes_or_empty_gives_a_warning():
    rct, obs = (frame.replace({"smoker": {"N": ""}}) for frame in (RCT, OBS))
    found = fit(rct, obs)
    with pytest.warns(sf.InputWarning, match="only the value 'Y'.*in no subgroup"):
        found.subgroups("smoker")
    np.testing.assert_allclose(
        found.subgroups("smoker.notna()").table, fit().subgroups("smoker").table
    )


@pytest.mark.parametrize("status", ['status == "dead"', 'status, censored="alive"'])
def test_a_marker_in_a_status_is_neither_censoring_nor_an_event(status):
    with pytest.raises(sf.FusionError, match="'status' has 'NULL' in 40 observational rows"):
        fit(obs=marked(OBS, "status", "NULL"), outcome=f"Surv(time, {status}) ~ x1 + s", horizon=1)


def test_a_marker_can_be_declared_as_censoring():
    outcome = 'Surv(time, status, censored=["alive", "NULL"]) ~ x1 + s'
    found = fit(obs=marked(OBS, "status", "NULL"), outcome=outcome, horizon=1)
    outcome = 'Surv(time, status == "dead") ~ x1 + s'
    assert_same(found, fit(obs=marked(OBS, "status", "alive"), outcome=outcome, horizon=1))


def test_the_advice_for_any_event_keeps_every_censoring_label():
    obs = OBS.assign(status=np.take(["alive", "lost", "dead", "transplant"], OBS.index % 4))
    rct = RCT.drop(columns="status")
    with pytest.raises(sf.FusionError) as caught:
        fit(rct, obs, 'Surv(time, status, censored=["alive", "lost"]) ~ x1 + s', horizon=1)
    advised = re.search("write (Surv.*) to count any", str(caught.value))[1]
    expected = 'Surv(time, status.isin(["dead", "transplant"]))'
    assert_same(*(fit(rct, obs, f"{left} ~ x1 + s", horizon=1) for left in (advised, expected)))


def with_flag(frame, yes, no):
    return frame.assign(smoker=pd.Series([yes if on else no for on in frame["flag"]], dtype=object))


SMOKER = "y ~ x1 + x2 + smoker + s"


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize(("yes", "no"), [("Y", ""), (b"Y", b" "), (1, np.nan), ("smokes", None)])
def test_a_flag_gives_a_warning_whose_advice_recovers_the_estimate(yes, no, missing):
    rct, obs = (with_flag(frame, yes, no) for frame in (RCT, OBS))
    with pytest.warns(sf.FusionWarning) as caught:
        fit(rct, obs, SMOKER, missing=missing)
    [text] = [str(each.message) for each in caught if "only the value" in str(each.message)]
    code = re.search(r"with (frame\[.*\]\))", text)[1]
    recoded = (frame.assign(smoker=eval(code, {"frame": frame})) for frame in (rct, obs))
    assert_same(fit(*recoded, SMOKER), fit(outcome=SMOKER), rtol=1e-6)


def test_a_flag_is_noticed_if_only_one_frame_leaves_it_empty():
    with pytest.warns(sf.FusionWarning) as caught:
        fit(with_flag(RCT, "Y", ""), OBS, SMOKER, missing="drop")
    assert any("only the value 'Y' in the trial frame," in str(each.message) for each in caught)


def test_the_error_for_a_flag_does_not_advise_dropping_or_imputing():
    rct, obs = (with_flag(frame, "Y", "") for frame in (RCT, OBS))
    with pytest.raises(sf.FusionError, match="only the value 'Y'") as caught:
        fit(rct, obs, SMOKER)
    assert "missing=" not in str(caught.value)
    with pytest.raises(sf.FusionError, match="a flag whose missing values mean 'no'"):
        fit(rct, obs, 'I(smoker == "Y") ~ x1 + s', missing="drop")


def test_a_term_that_fills_its_flag_gives_no_warning():
    rct, obs = (with_flag(frame, "Y", "") for frame in (RCT, OBS))
    found = fit(rct, obs, "y ~ x1 + x2 + smoker.fillna('N') + s", missing="drop")
    assert_same(found, fit(outcome=SMOKER))


def test_a_condition_that_no_one_has_is_not_a_flag():
    rct, obs = (marked(frame.assign(stroke=0), "stroke", np.nan) for frame in (RCT, OBS))
    with pytest.raises(sf.FusionError, match="missing='drop'"):
        fit(rct, obs, "y ~ x1 + stroke + s")


def test_an_entry_criterion_with_missing_values_is_not_a_flag():
    rct = marked(RCT.assign(sex="F"), "sex", None)
    obs = OBS.assign(sex=np.where(OBS.index % 5, "F", "M"))
    design = make_design(rct, obs)
    found = sf.IPW(design, outcome="y ~ x1 + x2 + sex + s", propensity=0.5, missing="drop").fit()
    assert "only the value" not in words(found.summary())


DIED = {"outcome": 'Surv(time, status == "dead") ~ x1 + x2 + s', "horizon": 1}


@pytest.mark.parametrize("n_stray", [0, 1])
def test_a_trial_status_that_is_dead_or_empty_is_not_used_without_its_censored_rows(n_stray):
    is_empty = (RCT["status"] == "alive") & (RCT.index >= n_stray)
    found = fit(RCT.assign(status=RCT["status"].mask(is_empty)), **DIED)
    assert_same(found, fit(**DIED))
    for method in (found.trial_only, found.test_exchangeability):
        with pytest.raises(sf.FusionError, match="fill in the value for censored"):
            method()


def test_the_error_for_an_observational_status_that_is_dead_or_empty_describes_a_flag():
    with pytest.raises(sf.FusionError, match="only the value 'dead'") as caught:
        fit(obs=OBS.replace({"status": {"alive": ""}}), **DIED)
    assert "missing=" not in str(caught.value)


@pytest.mark.parametrize("word", ["UNK", "Unknown", "ND"])
def test_an_outcome_that_counts_unknown_as_no_event_gives_a_warning(word):
    with pytest.warns(sf.InputWarning, match=f"'{word}' in 40 observational rows"):
        fit(obs=marked(OBS, "relapse", word), outcome=RELAPSE)
    with pytest.warns(sf.InputWarning, match=f"'{word}' in 40 observational rows"):
        fit(obs=marked(OBS, "status", word), **DIED)


def test_the_advice_on_a_marker_works_for_a_column_of_bytes():
    obs = marked(OBS, "relapse", ".")
    obs["relapse"] = obs["relapse"].str.encode("ascii")
    with pytest.raises(sf.FusionError) as caught:
        fit(obs=obs, outcome=RELAPSE)
    code = re.search(r"with (frame\[.*np.nan\))", str(caught.value))[1]
    recoded = obs.assign(relapse=eval(code, {"frame": obs, "np": np}))
    expected = fit(obs=OBS[OBS.index % 10 != 0], outcome=RELAPSE)
    assert_same(fit(obs=recoded, outcome=RELAPSE, missing="drop"), expected)


@pytest.mark.parametrize("n_coded", [1, 25])
def test_a_numeric_code_far_beyond_the_other_values_gives_a_warning(n_coded):
    rct, obs = (frame.assign(lab=np.exp(frame["x1"] / 3)) for frame in (RCT, OBS))
    obs.loc[: n_coded - 1, "lab"] = 999.0
    with pytest.warns(sf.FusionWarning) as caught:
        fit(rct, obs, "y ~ lab + x2 + s")
    assert any("'lab' reaches 999" in str(each.message) for each in caught)
    # A threshold makes the value as moderate as any other.
    fit(rct, obs, "y ~ I(lab > 1) + x2 + s")
