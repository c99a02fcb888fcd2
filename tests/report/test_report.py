"""Survival, the hazard ratio, the figures, and the report in both formats."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import surrofuse as sf
from surrofuse.results.report import sections as manuscript
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import arm_means, frames, kaplan_meier, make_design, make_model, silence, words
from tests.reports import read_back


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"by": sf.IPW, "landmark": 1}, {"target_on": "trial"}], ids=str
)
def test_survival_is_one_less_the_risk(options):
    risk, survival = (censored(measure=m, **options).fit() for m in ("risk", "survival"))
    np.testing.assert_allclose(survival.params, [0, 1, 1] - risk.params)
    np.testing.assert_allclose(survival.bse, risk.bse)
    np.testing.assert_allclose(survival.hazard_ratio(), risk.hazard_ratio())
    assert survival.odds_ratio()["estimate"] == pytest.approx(1 / risk.odds_ratio()["estimate"])
    assert survival.risk_ratio()["estimate"] == pytest.approx(np.divide(*arm_means(survival)))
    assert survival.curve([0, 2]).table["mean_control"].iloc[0] == 1
    assert "Survival ratio" in words(survival.summary())


@pytest.mark.slow
def test_the_hazard_ratio_by_hand_and_from_other_measures():
    fit = censored().fit(n_boot=300, seed=0)
    hazards = -np.log1p(-fit.replicates[["mean_treated", "mean_control"]])
    ratio = fit.hazard_ratio()
    assert ratio["estimate"] == pytest.approx(np.divide(*np.log1p(-arm_means(fit))))
    assert ratio["se_log"] == pytest.approx(np.log(hazards).diff(axis=1).iloc[:, 1].std(), rel=0.03)
    assert list(ratio.index) == list(fit.risk_ratio().index)
    np.testing.assert_allclose(
        *(censored(measure=m).fit().hazard_ratio() for m in ("rmst", "risk"))
    )
    with pytest.raises(sf.FusionError, match="needs a censored outcome"):
        make_model("dr", make_design(*frames("binary"))).fit().hazard_ratio()
    with pytest.raises(sf.FusionError, match="a single type of event"):
        censored(status="status", cause=1, measure="survival")


@pytest.mark.slow
def test_under_proportional_hazards_it_is_coxs():
    rng, n = np.random.default_rng(0), 16_000
    d = pd.DataFrame({"x": rng.normal(size=n), "t": rng.integers(2, size=n)})
    event, end = rng.exponential(5 * np.exp(0.5 * d.t)), rng.uniform(0, 12, n)
    d = d.assign(
        s=np.log(event) + 2 * rng.normal(size=n),
        time=np.minimum(event, end),
        status=1 * (event < end),
    )
    rct = d[: n // 2]
    cox = PHReg(rct.time, rct[["t"]], rct.status).fit()
    ratio = censored(rct.drop(columns="time"), d[n // 2 :]).fit().hazard_ratio()
    assert (
        abs(np.log(ratio["estimate"]) - cox.params[0])
        < 3 * np.hypot(ratio["se_log"], cox.bse[0])
        < 0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["risk", "survival", "rmst"])
def test_the_curves_start_at_zero_with_the_trials_own_over_them(measure):
    short = RCT.assign(time=RCT.time.clip(upper=2.5), status=RCT.status * (RCT.time < 2.5))
    figure = censored(short, measure=measure, landmark=1).fit().curve([2, 4]).plot().figure
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}
    assert lines["Treated"][0].tolist() == [0, measure == "survival"]
    risk, lived = kaplan_meier(short[short.t == 0], 2.5)
    expected = {"risk": risk, "survival": 1 - risk, "rmst": lived}[measure]
    np.testing.assert_allclose(lines["Control, observed in the trial"][-1], [2.5, expected])
    assert str((RCT.t == 1).sum()) in {text.get_text() for text in figure.axes[2].texts}


def test_the_forest_plot_reads_without_the_code():
    report = (
        censored(*(f.assign(old=f.u > 0.5) for f in (RCT, OBS))).fit().subgroups(["x >= 0", "old"])
    )
    ax = report.plot()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [
        "x",
        "x < 0",
        "x ≥ 0",
        "old",
        "No",
        "Yes",
        "Overall",
    ]
    low = OBS[OBS.x < 0]
    shown = {f"{(RCT.x < 0).sum()}", f"{((low.status > 0) & (low.time <= 4)).sum()}/{len(low)}"}
    assert shown | {f"{report.pvalue['old']:.3f}"} <= {text.get_text() for text in ax.texts}


both_formats = pytest.mark.parametrize("name", ["report.docx", "report.html"])


@pytest.mark.slow
@both_formats
def test_a_censored_report_has_the_fits_numbers(tmp_path, name):
    fit = censored(landmark=1, measure="survival").fit()
    headings, rows, text, figures = read_back(fit.report(tmp_path / name, alpha=0.1))
    assert len(headings) == 12
    assert figures == 2
    assert "could not" not in text
    (low, high), ratio = fit.conf_int(0.1).loc["ate"], fit.hazard_ratio(0.1)
    found = {row[0]: row[1:] for row in rows}
    assert found["Difference"][:3] == [
        f"{fit.params['ate']:.3f}",
        f"{fit.bse['ate']:.3f}",
        f"{low:.3f} to {high:.3f}",
    ]
    assert found["Hazard ratio"][0] == f"{ratio['estimate']:.2f}"
    assert found["Analysed"][2::3] == ["300", str((OBS.time > 1).sum())]
    assert found["2.5"][0] == f"{fit.curve([2.5]).table['mean_treated'].iloc[0]:.3f}"
    assert found["Trial only, difference"][0] == f"{fit.trial_only()['estimate']:.3f}"
    near = "ci_lower" if fit.params["ate"] > 0 else "ci_upper"
    exact = np.exp(fit.tipping_points(0.1).loc["treated", [near, "estimate"]])
    for said, value in zip(re.findall(r"were ([\d.]+) times", text), exact, strict=True):
        assert said == f"{value:.{len(said.partition('.')[2])}f}"
    assert f"Overlap was {fit.overlap().verdict.split()[2][:-1]}" in text
    assert sf.__version__ in text


@pytest.mark.slow
@both_formats
def test_an_imputed_report_keeps_names_as_text_and_leaves_out_what_does_not_apply(tmp_path, name):
    odd = "<b>$\\x$ & é</b>"
    data = [f.assign(t=f.t.map({1: odd, 0: "none\x01"}), s=f.s.mask(f.index < 9)) for f in frames()]
    fit = make_model("tmle", make_design(*data, treated=odd), missing="impute").fit(
        n_imputations=2, seed=0
    )
    headings, rows, text, _ = read_back(fit.report(str(tmp_path / name)))
    assert "Effect over time" not in headings
    assert not any("Check" in h for h in headings)
    assert f"Mean, {odd}" in text
    assert "imputed 2 times" in text
    assert "could not" not in text
    assert ["With s imputed", "9", "9"] in [row[::3] for row in rows]
    assert f"{fit.params['ate']:.3f}" in text


def test_warnings_are_reported_without_the_rows_that_they_name(tmp_path):
    rct, obs = frames()
    rct.loc[0, "s"] = 60
    data = pd.concat([rct.assign(g=1), obs.assign(g=0)]).set_axis(
        [f"patient-{k}" for k in range(560)]
    )
    with silence(sf.OverlapWarning):
        fit = make_model(
            "dr", sf.FusionDesign.from_stacked(data, treatment="t", surrogates="s")
        ).fit()
    text = read_back(fit.report(tmp_path / "report.html"))[2]
    assert "patient-" in str(fit.summary())
    assert "patient-" not in text
    assert "OverlapWarning" in text


def test_a_part_that_fails_warns_and_a_write_that_fails_loses_nothing(tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError("the disk is full")

    fit, path = make_model("dr", make_design(*frames())).fit(), tmp_path / "report.html"
    monkeypatch.setattr(manuscript, "sensitivity_section", fail)
    with pytest.warns(sf.FusionWarning, match="'Sensitivity analysis' is incomplete.*disk is full"):
        headings, _, text, _ = read_back(fit.report(path))
    assert "This section could not be completed." in text
    assert "Software and citation" in headings
    assert "OSError" not in text
    assert "disk is full" not in text
    before = path.read_bytes()
    monkeypatch.setattr(Path, "replace", fail)
    with pytest.raises(OSError, match="disk is full"):
        fit.report(path, alpha=0.2)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_refusals(tmp_path, monkeypatch):
    fit = make_model("dr", make_design(*frames())).fit()
    monkeypatch.setitem(sys.modules, "docx", None)
    for name, pattern in {
        "a.pdf": "End the name in",
        "no/a.html": "folder",
        "a.docx": "pip install python-docx",
    }.items():
        with pytest.raises(sf.FusionError, match=pattern):
            fit.report(tmp_path / name)
    assert not list(tmp_path.iterdir())
