"""Table 1, against pandas."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import frames, make_design, words

RCT, OBS = (
    f.assign(
        t=f["t"].map({1: "drug", 0: "none"}),
        cost=np.exp(f["x2"]),
        x1=f["x1"].mask(f.index < 7),
        w=1 + f.index % 3,
    )
    for f in frames()
)
GROUPS = {"Trial, drug": RCT[RCT.t == "drug"], "Observational, none": OBS[OBS.t == "none"]}


def table(rct=RCT, obs=OBS, columns=None, **options):
    return make_design(rct, obs, treated="drug", **options).baseline_table(columns)


@pytest.mark.parametrize("name", GROUPS)
def test_without_weights(name):
    found, rows = table().table[name], GROUPS[name]
    assert found["n", "", "count"] == len(rows)
    np.testing.assert_allclose(found["x1"], [rows.x1.mean(), rows.x1.std(), rows.x1.isna().sum()])
    np.testing.assert_allclose(found["cost"], rows.cost.quantile([0.5, 0.25, 0.75]))
    for label, size in rows.site.value_counts().items():
        np.testing.assert_allclose(found["site"][label], [size, 100 * size / len(rows)])
    assert f"{rows.flag.sum()} ({rows.flag.mean():.1%})" in words(table())


@pytest.mark.parametrize("name", GROUPS)
def test_with_weights(name):
    found, rows = table(weights="w").table[name], GROUPS[name]
    copies = rows.loc[rows.index.repeat(rows.w)]
    spread = copies.s.std(ddof=0) / np.sqrt(1 - (rows.w**2).sum() / rows.w.sum() ** 2)
    np.testing.assert_allclose(found["s"], [copies.s.mean(), spread])
    np.testing.assert_allclose(found["flag"], [rows.flag.sum(), 100 * copies.flag.mean()])
    for share, value in zip([0.5, 0.25, 0.75], found["cost"], strict=True):
        assert (copies.cost <= value).mean() == pytest.approx(share, abs=0.02)


def test_the_standardised_difference():
    found = table().table["smd"].dropna()
    for key, column in (
        (("x1", "", "mean"), lambda f: f.x1),
        (("site", "b", "percent"), lambda f: f.site == "b"),
    ):
        trial, obs = column(RCT), column(OBS)
        assert found[key] == pytest.approx(
            (trial.mean() - obs.mean()) / np.sqrt((trial.var() + obs.var()) / 2)
        )


def test_the_default_columns_leave_out_what_describes_no_one():
    def more(f):
        return f.assign(
            number=f.index + 1000,
            patient_id=f.index * 7919 % 10007,
            name="p" + f.index.astype(str),
            odd=[[1]] * len(f),
            day=pd.Timestamp("2020") + pd.to_timedelta(f.index % 3, "D"),
            typed="2020-01-05",
        )

    found = table(more(RCT), more(OBS), weights="w").table.index.unique("variable")
    assert list(found) == ["n", "x1", "x2", "s", "site", "flag", "cost"]


def test_chosen_columns_and_a_registry_without_arms():
    found = table(obs=OBS.drop(columns="t"), columns=["y", "site"]).table
    assert list(found) == ["Trial, drug", "Trial, none", "Observational", "smd"]
    assert found.loc[("y", "", "mean"), "Observational"] == pytest.approx(OBS.y.mean())
    with pytest.raises(sf.FusionError, match="Did you mean 'site'"):
        table(columns="sites")


def test_each_column_that_is_left_out_is_named_with_its_reason():
    notes = pd.Series({3: "Mrs Jones moved", 9: "tel 0113"})
    rct = RCT.assign(lab=RCT.x2, comment=notes, own=1, ecog=np.where(RCT.flag, "a" * 90, "b" * 90))
    obs = OBS.assign(lab=OBS.x2.astype(str).mask(OBS.index == 7, "#DIV/0!"), comment=notes + "!")
    found = table(rct, obs.assign(ecog="a" * 90))
    assert "ecog" in found.table.index
    assert "Jones" not in str(found)
    for said in (
        "'lab' (numbers stored as text)",
        "'comment' (free text",
        "'own' (only in the trial",
    ):
        assert said in words(found)
    with pytest.raises(sf.FusionError, match="'#DIV/0!' in 1 row"):
        table(rct, obs, ["lab"])


def test_the_guess_can_be_overruled():
    design = make_design(*(f.assign(race=f.index % 7) for f in (RCT, OBS)), treated="drug")
    found = design.baseline_table(["race", "x2", "w"], categorical="race", nonnormal=["x2", "w"])
    column, rows = found.table["Trial, drug"], GROUPS["Trial, drug"]
    assert column["race", "6", "count"] == (rows.index % 7 == 6).sum()
    assert [column[k, "", "median"] for k in ("x2", "w")] == pytest.approx(
        rows[["x2", "w"]].median()
    )
    with pytest.raises(sf.FusionError, match="holds text"):
        design.baseline_table(nonnormal="site")


def test_a_group_too_small_to_hide_a_person_shows_no_values():
    found = table(obs=OBS.assign(t=np.where(OBS.index < 4, "drug", "none")))
    small = found.table["Observational, drug"]
    assert small.iloc[0] == 4
    assert small.iloc[1:].isna().all()
    assert "fewer than 5" in words(found)


def test_awkward_columns():
    def more(f, trial):
        tnt, score = (
            np.where(f.x2 < 1, 0.012, f.x2**3 / 30),
            (f.index % 10 - 7).to_numpy().clip(0) / 2,
        )
        band = np.take(["65+", "<50", "50-64"], f.index % 3)
        return f.assign(n=f.flag, p=2 / 3, biopsy=trial, band=band, tnt=tnt, score=score)

    found = table(more(RCT, 1), more(OBS, 0), ["n", "p", "biopsy", "band", "tnt", "score"])
    rows, column = GROUPS["Trial, drug"], found.table["Trial, drug"]
    assert [column["n", level, "count"] for level in ("", "1")] == [len(rows), rows.flag.sum()]
    assert found.table["smd"].dropna().droplevel([1, 2])[["p", "biopsy"]].tolist() == [0, np.inf]
    assert list(column["band"].index.unique("level")) == ["<50", "50-64", "65+"]
    assert column["score", "0.5", "count"] == (rows.index % 10 == 8).sum()
    assert "0.012" in words(found)
    assert "0.666667 " in words(found)


def test_labels_reach_the_table_and_stay_text():
    labels = {"x1": "Age & <b>sex</b> 5%", "x2": None, "site": "", "absent": "Unused"}
    found = table(columns=["x1", "x2", "site"], labels=labels)
    assert labels["x1"] in str(found)
    assert list(found.table.index.unique(0)) == [
        "n",
        "x1",
        "x2",
        "site",
    ]
    assert "&lt;b&gt;" in found.as_html()
    assert r"Age \& \textless{}b" in found.as_latex()
    for bad, pattern in (({"labels": ["Age"]}, "Pass a dict"), ({"time_unit": 7}, "as a word")):
        with pytest.raises(sf.FusionError, match=pattern):
            table(**bad)
