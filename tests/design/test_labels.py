"""Columns as SPSS, Stata, SAS and spreadsheets hand them over."""

import io
import unicodedata
import uuid

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, make_model


def fit(rct, obs, x="x1 + site", y="y", **design):
    return make_model("dr", make_design(rct, obs, **design), x=x, y=y).fit()


def labelled(frame, *labels):
    return frame.assign(site=frame["site"].map(dict(zip("abc", labels, strict=True))))


ACCENTED = ["Orléans", "Zürich", "Oslo"]
SAME = {
    "bytes": (ACCENTED, [label.encode() for label in ACCENTED]),
    "latin-1": (ACCENTED, [label.encode("latin-1") for label in ACCENTED]),
    "decomposed": (ACCENTED, [unicodedata.normalize("NFD", label) for label in ACCENTED]),
    "intervals": [list(pd.IntervalIndex.from_breaks(np.arange(4) * one)) for one in (10, 10.0)],
    "bands": [["<=20", "20-50", ">50"]] * 2,
    "counts": [["0", "1", "2+"]] * 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("as_category", [False, True])
@pytest.mark.parametrize("name", SAME)
def test_labels_that_are_the_same(name, as_category):
    data = [labelled(frame, *labels) for frame, labels in zip(frames(), SAME[name], strict=True)]
    data = [frame.astype({"site": "category"}) if as_category else frame for frame in data]
    assert_same(fit(*data), fit(*frames()))


def test_treatment_labels_as_bytes():
    rct, obs = (f.assign(t=f["t"].map({0: "placebo", 1: "drug"})) for f in frames())
    assert_same(
        fit(rct, obs.assign(t=obs["t"].str.encode("ascii")), treated="drug"), fit(*frames())
    )
    with pytest.raises(
        sf.FusionError, match="treated='(drug|placebo)' or treated='(drug|placebo)'"
    ):
        fit(rct, obs)


def test_numbers_as_categories_and_sas_zeros():
    rct, obs = (f.assign(k=f.index % 4) for f in frames())
    x = "log(k + 1) + I(k == 0)"
    odd = rct.astype({"k": "category"}), obs.assign(k=obs["k"].replace(0, 16.0**-65))
    assert_same(fit(*odd, x=x), fit(rct, obs, x=x))


def test_a_partly_labelled_number_warns_unless_levels_are_asked_for():
    data = [
        f.assign(k=pd.Categorical(f.index % 4).rename_categories({0: "none"})) for f in frames()
    ]
    with pytest.warns(
        sf.InputWarning, match="'k' holds numbers, and some of them have labels.*'none'"
    ):
        guessed = fit(*data, x="k")
    assert_same(guessed, fit(*data, x="C(k)"))


@pytest.mark.parametrize(
    "label", [lambda k: k + 2**60, lambda k: uuid.UUID(int=k), lambda k: f"{'aA'[k % 2]}{k // 2}"]
)
def test_cluster_labels_stay_distinct(label):
    plain = [f.assign(id=f.index // 4 + 1000 * k) for k, f in enumerate(frames())]
    other = [f.assign(id=[label(int(k)) for k in f["id"]]) for f in plain]
    assert_same(fit(*other, cluster="id"), fit(*plain, cluster="id"))


def test_rows_of_units_and_totals_are_pointed_to():
    rct, obs = (frame.drop(columns="site") for frame in frames())
    header, rows = obs.to_csv(index=False).split("\n", 1)
    with pytest.raises(sf.FusionError, match=r"first row of the observational.*skiprows=\[1\]"):
        make_design(rct, pd.read_csv(io.StringIO(f"{header}\ncm,kg,0/1,mg,days,0/1\n{rows}")))
    for frame in (obs, obs.drop(columns="t")):  # without the treatment, nothing else would notice
        for last in (frame.sum(), frame.mean()):
            with pytest.raises(sf.FusionError, match="last row.*totals or means"):
                make_design(rct, pd.concat([frame, last.to_frame().T]))


def test_a_number_as_a_columns_name():
    with pytest.raises(sf.FusionError, match=r"rename\(columns=str\)"):
        make_design(*(f.rename(columns={"s": 12}) for f in frames()), surrogates=12)


def test_no_label_is_offered_as_the_event():
    rct, obs = frames()
    with pytest.raises(sf.FusionError, match=r"I\(y == label\)"):
        fit(rct, obs.assign(y=np.resize(["Alive", "Dead", "Unknown"], 400)))
