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
