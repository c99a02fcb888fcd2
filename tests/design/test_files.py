"""Frames that come from files, saved as people save them."""

import io

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, make_model

both_files = pytest.mark.parametrize("which", [0, 1], ids=["trial", "observational"])


def fit(data, treated=None, **options):
    design = make_design(*data, treated=treated)
    return make_model("dr", design, x="x1 + x2 + site", **options).fit()


def read_back(which, save, **reading):
    data = list(frames())
    data[which] = pd.read_csv(io.StringIO(save(data[which])), **reading)
    return data


def csv(**options):
    return lambda frame: frame.to_csv(index=False, **options)


def empty_rows(frame):
    return csv()(frame) + ("," * (frame.shape[1] - 1) + "\n") * 2


@pytest.mark.slow
@both_files
@pytest.mark.parametrize(
    ("save", "reading"),
    [
        (csv(), {}),
        (lambda frame: frame.to_csv(), {}),
        (csv(quoting=1, lineterminator="\r\n"), {}),
        (lambda frame: "\ufeff" + csv()(frame).replace("\n", "\n\n"), {}),
        (csv(sep=";", decimal=","), {"sep": ";", "decimal": ","}),
        (csv(), {"dtype_backend": "pyarrow"}),
    ],
)
def test_clean_result(which, save, reading):
    assert_same(fit(read_back(which, save, **reading)), fit(frames()))


@both_files
@pytest.mark.parametrize(
    ("save", "reading", "cause"),
    [
        (csv(sep=";"), {}, "wrong separator.*sep=';'"),
        (csv(sep="\t"), {}, r"sep='\\t'"),
        (csv(sep="|"), {}, r"sep='\|'"),
        (csv(sep=";", decimal=","), {}, "sep=';'"),
        (csv(sep=";", decimal=","), {"sep": ";"}, "decimal=','"),
        (csv(decimal=","), {}, "decimal=','"),
        (lambda frame: csv()(frame.rename(columns=str.upper)), {}, "Did you mean '[TS]'"),
        (lambda frame: csv()(frame.assign(site=frame["site"].str.upper())), {}, "only in case"),
        (lambda frame: csv()(frame).replace(",", ", "), {}, "Did you mean ' [ts]'"),
        (empty_rows, {}, "2 empty rows"),
        (lambda frame: "Study export\n" + csv()(frame), {}, "title.*skiprows"),
        (lambda frame: f"Study{',' * (frame.shape[1] - 1)}\n" + csv()(frame), {}, "title"),
        (csv(header=False), {}, "no header row"),
        (lambda frame: csv()(frame) + csv()(frame), {}, "header row"),
    ],
)
def test_message_names_the_cause(which, save, reading, cause):
    with pytest.raises(sf.FusionError, match=cause) as caught:
        fit(read_back(which, save, **reading))
    assert ("trial", "observational")[which] in str(caught.value)


@both_files
def test_empty_rows_can_be_dropped(which):
    assert_same(fit(read_back(which, empty_rows), missing="drop"), fit(frames()))


def test_stata(tmp_path):
    data = []
    for frame in frames():
        labels = {"t": {0: "placebo", 1: "drug"}}
        frame.to_stata(tmp_path / "study.dta", write_index=False, value_labels=labels)
        data.append(pd.read_stata(tmp_path / "study.dta"))
    assert_same(fit(data, treated="drug"), fit(frames()))
    data[1].loc[0, "site"] = ""  # Stata's missing text
    with pytest.raises(sf.FusionError, match="'site' in 1 row"):
        fit(data, treated="drug")


def test_excel(tmp_path):
    data = []
    for frame in frames():
        frame.assign(t=frame["t"] == 1, seen=np.datetime64("2020-01-01")).to_excel(
            tmp_path / "a.xlsx"
        )
        data.append(pd.read_excel(tmp_path / "a.xlsx"))
    assert_same(fit(data), fit(frames()))
