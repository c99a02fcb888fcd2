"""Subgroups, pooling and overlap, where they meet clusters, blanks and other arms."""

import numpy as np
import pandas as pd  # noqa: F401  (a subgroup's expression calls it)
import pytest

import surrofuse as sf
from surrofuse.models import newton
from tests.helpers import assert_same, frames, make_design, make_model, silence, words

RCT, OBS = frames(n_rct=300, n_obs=900)
every_kind = pytest.mark.parametrize("kind", ["ipw", "dr", "tmle"])


def fit(kind="dr", rct=RCT, obs=OBS, design=None, **options):
    return make_model(kind, make_design(rct, obs, **design or {}), **options).fit()


def test_fits_of_other_arms_are_not_pooled_but_those_of_other_rows_are():
    data = [f.assign(t=np.take(["none", "low", "high"], f.index % 3)) for f in (RCT, OBS)]
    pairs = ("high", "none"), ("low", "none"), ("none", "high")
    first, *others = (fit("dr", *data, {"treated": a, "control": b}) for a, b in pairs)
    for other in others:
        with pytest.raises(sf.FusionError, match="treated arm is 'high'"):
            sf.pool([first, other])
    fits = [fit(rct=RCT[k:]) for k in (0, 7)]
    np.testing.assert_allclose(sf.pool(fits).params, (fits[0].params + fits[1].params) / 2)


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize(
    "cut",
    ["x1 > x1.median()", "x1 > np.quantile(x1, 0.5)", "x1.rank(pct=True) > 0.5", "pd.qcut(x1, 2)"],
)
def test_subgroups_are_cut_at_the_trials_median(kind, cut):
    rct = RCT.assign(x1=RCT["x1"] + 0.7)
    result = fit(kind, *(f.assign(high=f["x1"] > rct["x1"].median()) for f in (rct, OBS)))
    np.testing.assert_allclose(result.subgroups(cut).table, result.subgroups("high").table)
    assert result.subgroups(cut).table["n_rct"].tolist() == [150, 150]


def test_a_subgroup_is_held_to_the_rules_for_clusters():
    rct = RCT.assign(ward=np.where(RCT.index < 60, 0, RCT.index // 8))
    obs = OBS.assign(ward=100 + OBS.index // 15)
    rct["region"] = np.select([rct["ward"] == 0, rct["ward"] < 11], ["one", "few"], "many")
    result = fit("ipw", rct, obs, {"cluster": "ward"})
    with pytest.warns(sf.InferenceWarning, match="'few' of 'region'.* only 4 clusters"):
        table = result.subgroups("region").table
    assert table["se"].isna().tolist() == [False, False, True]
    assert (table["ci_upper"] - table["estimate"])["few"] == pytest.approx(
        3.182 * table["se"]["few"], 1e-3
    )


@pytest.mark.parametrize("frame", [0, 1])
@pytest.mark.parametrize("kind", ["dr", "tmle"])
def test_blanks_in_a_subgroup_variable_leave_the_effects_as_they_are(kind, frame):
    data = list(frames(n_rct=3000, n_obs=6000))
    data[1]["y"] += 2 * data[1]["t"] * (2 * data[1]["flag"] - 1)
    data[frame]["flag"] = data[frame]["flag"].mask(data[frame].index % 2 == 0)
    report = fit(kind, *data).subgroups("flag")
    assert (abs(report.table["estimate"] - [-1.3, 2.7]) < 3 * report.table["se"]).all()
    assert "'flag' is missing in" in words(report)
    assert ("need not average" in words(report)) == (kind == "tmle")


def test_a_far_row_does_not_let_the_order_of_a_large_study_matter(monkeypatch):
    monkeypatch.setattr(newton, "MANY_ROWS", 1000)
    rct, obs = frames("binary", n_obs=6000)
    obs.loc[0, ["s", "y"]] = 99_999, 1
    with silence(sf.FusionWarning):
        assert_same(fit("tmle", rct, obs), fit("tmle", rct, obs.sort_values("s")), rtol=1e-5)


def test_a_cubic_in_the_calendar_year_is_kept_but_a_rounded_copy_is_not():
    data = [f.assign(c=(6 * f["x2"]).round(), year=lambda d: d["c"] + 2005) for f in (RCT, OBS)]
    raw, centred = (
        fit("tmle", *data, x=f"x1 + {v} + I({v}**2) + I({v}**3)") for v in ("year", "c")
    )
    assert_same(raw, centred, rtol=1e-5)
    data = [f.assign(again=(2.54 * f["x1"] + 170).astype("float32")) for f in (RCT, OBS)]
    assert_same(fit("tmle", *data, x="x1 + x2 + again"), fit("tmle"), rtol=1e-4)


@pytest.mark.parametrize("kind", ["ipw", "dr"])
def test_a_registry_whose_effective_size_is_a_handful_warns(kind):
    rct, obs = frames(n_rct=300, n_obs=2500)
    with pytest.warns(sf.OverlapWarning) as caught:
        fit(kind, rct.assign(x2=2.7 + 0.5 * rct["x2"]), obs)
    assert any(
        "effective sample" in str(w.message) or "weight falls" in str(w.message) for w in caught
    )


def test_a_broad_registry_is_no_poor_overlap_and_one_without_arms_has_none():
    rct, obs = frames(n_obs=60_000)
    result = fit(
        "dr", rct.assign(x2=1.9 + 0.3 * rct["x2"]), obs, x="x1 + x2 + I(x2**2)", propensity=0.5
    )
    assert "poor" not in result.overlap().verdict
    assert "arm" not in fit("index", obs=OBS.drop(columns="t")).overlap().verdict


@pytest.mark.parametrize("term", ["stage", "I(1 * (stage == 'late'))"])
def test_tmle_names_a_level_that_an_arm_of_the_registry_lacks(term):
    rct, obs = (f.assign(stage=np.where(f.index % 8, "early", "late")) for f in (RCT, OBS))
    with pytest.warns(sf.OverlapWarning) as caught:
        fit("tmle", rct, obs.query("t == 1 or stage == 'early'"), x=f"x1 + {term}")
    assert any("but in no control observational row" in str(w.message) for w in caught)


def test_visits_in_long_format_warn_and_chance_repeats_do_not():
    rng = np.random.default_rng(0)
    visits = [f.loc[f.index.repeat(3)].assign(s=lambda d: rng.normal(d["s"])) for f in (RCT, OBS)]
    with pytest.warns(sf.InputWarning, match="every column except the surrogates"):
        fit("dr", *visits)
    coarse = [f.assign(x1=(8 * f["x1"]).round(), s=f["s"].round()) for f in (RCT, OBS)]
    result = fit("index", coarse[0], coarse[1].assign(y=OBS["y"] > 2.5), x="x1")
    assert "repeat" not in words(result.summary())


@pytest.mark.parametrize("name", ["bdi.2m", "x1/flag", "6mwd"])
def test_a_name_that_python_would_misread_is_spelled_out_whole(name):
    data = [f.rename(columns={"x2": name}) for f in (RCT, OBS)]
    with pytest.raises(sf.FusionError, match=rf'Write Q\("{name}"\)'):
        fit("dr", *data, x=f"x1 + {name}")
    assert_same(fit("dr", *data, x=f"x1 + Q('{name}')"), fit())
