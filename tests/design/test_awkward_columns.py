"""Columns that are unusual, though no model needs them: identifiers, remarks and odd bytes."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from tests.helpers import assert_same, frames, make_design, words

RCT, OBS = frames(follow=160)


def fit(rct=RCT, obs=OBS, outcome="y ~ x1 + x2 + s", **options):
    return sf.TMLE(make_design(rct, obs), outcome=outcome, propensity=0.5, **options).fit()


@pytest.mark.parametrize(
    ("name", "form", "rows_each"),
    [("mrn", "A{}", 40), ("chart", "MRN7{:04}", 40), ("patient", "Smith-{}", 8)],
)
def test_table_one_lists_no_identifiers(name, form, rows_each):
    rct = RCT.assign(**{name: [form.format(k // rows_each) for k in RCT.index]})
    obs = OBS.assign(**{name: [form.format(500 + k // rows_each) for k in OBS.index]})
    table = make_design(rct, obs).baseline_table()
    assert name not in table.table.index
    assert f"{name!r} (free text or identifiers)" in words(table)


def test_table_one_lists_many_levels_that_the_studies_share():
    rct, obs = (f.assign(country=[f"land {k % 25}" for k in f.index]) for f in (RCT, OBS))
    assert ("country", "land 24", "count") in make_design(rct, obs).baseline_table().table.index


def test_table_one_counts_a_rare_phrase_but_shows_it_only_on_request():
    rct = RCT.assign(site=RCT["site"].mask(RCT.index == 7, "moved in with Mrs Jones"))
    design = make_design(rct, OBS)
    table = design.baseline_table()
    counts = table.table.loc["site"].xs("count", level="statistic").iloc[:, :2].sum(axis=1)
    assert counts.to_dict() == {"(other)": 1, **RCT["site"].drop(7).value_counts()}
    assert "Jones" not in str(table)
    assert "Jones" in str(design.baseline_table(["site"]))
    assert b"Jones" not in pickle.dumps(fit(rct))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("outcome", ["y ~ x1 + s", "y ~ x1 + site + s"])
def test_an_undecoded_byte_is_read_as_latin_1(dtype, outcome):
    def with_towns(frame, first):
        towns = [{"a": first, "b": "Lyon", "c": "Nice"}[site] for site in frame["site"]]
        column = pd.Series(towns, dtype=object)
        if dtype == "category":
            levels = pd.Index([first, "Lyon", "Nice"], dtype=object)
            column = pd.Categorical.from_codes(levels.get_indexer(column), levels)
        return frame.assign(site=column)

    undecoded = b"Orl\xe9ans".decode(errors="surrogateescape")
    found = fit(with_towns(RCT, "Orléans"), with_towns(OBS, undecoded), outcome)
    restored = pickle.loads(pickle.dumps(found))
    assert_same(restored, fit(outcome=outcome))
    assert "Orléans" in restored.subgroups("site").table.index


def test_borrowing_compares_arrow_columns_by_their_values():
    pyarrow = pytest.importorskip("pyarrow")

    def with_ratio(last):
        values = pyarrow.array([float("nan"), *np.ones(len(OBS) - 2), last])
        return OBS.assign(ratio=pd.arrays.ArrowExtensionArray(values))

    trusted = fit(obs=with_ratio(1.0), target_on="trial")
    found = sf.borrow(trusted, fit(obs=with_ratio(1.0)), max_bias=0.1)
    expected = sf.borrow(fit(target_on="trial"), fit(), max_bias=0.1)
    pd.testing.assert_frame_equal(found.table, expected.table)
    with pytest.raises(sf.FusionError, match="differs between them in 'ratio'"):
        sf.borrow(trusted, fit(obs=with_ratio(2.0)), max_bias=0.1)


def test_two_cuts_of_one_column_share_their_note():
    subgroups = fit(outcome="y ~ x1 + s").subgroups(["x2 > 0", "x2 > 0.5"])
    assert words(subgroups).count("'x2' is not in the outcome model") == 1


def test_a_progress_bar_needs_no_standard_error_stream(monkeypatch):
    model = sf.IPW(make_design(RCT, OBS), outcome="y ~ x1 + x2 + s", propensity=0.5)
    expected = model.fit(n_boot=20, seed=1, progress=False)
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr("surrofuse.parallel.QUIET_SECONDS", 0)
    assert_same(model.fit(n_boot=20, seed=1, progress=True), expected)
