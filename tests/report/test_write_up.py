"""A report says only what is so, in the user's words, and takes in other results."""

import datetime
import os
import pickle
import re

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from statsmodels.genmod.families import Binomial, links

import surrofuse as sf
from surrofuse.display.numbers import choose_round_times, format_to_spread
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import frames, make_design, make_model, silence, words
from tests.reports import read_back

ODD = "_<b>$\\x$ & 50% of {é}</b>"
LONG = (
    "Restricted in physically strenuous activity, but ambulatory and able to carry out light work"
)


def test_clustered_rows_are_records_and_their_clusters_are_counted(read):
    rct, obs = (f.assign(patient=f.index // 2 + 1000 * k) for k, f in enumerate(frames()))
    design = make_design(rct, obs.assign(x1=obs.x1.mask(obs.index == 0)), cluster="patient")
    fit = make_model("tmle", design, missing="impute").fit(n_imputations=3, seed=0)
    rows, text = read(fit)
    assert "160 records in 80 clusters" in text
    assert "160 participants" not in text
    assert rows["Clusters analysed (patient)"][2::3] == ["80", "200"]
    assert fit.fmi["ate"] < 0.005
    assert f"missing information about the difference was {fit.fmi['ate']:.1%}." in text


def test_exclusions_are_counted_by_their_reason(read):
    rct, obs = frames()
    obs = obs.assign(y=obs.y.mask(obs.index < 50), x1=obs.x1.mask(obs.index % 40 == 0))
    rows, text = read(make_model("tmle", make_design(rct, obs), missing="drop").fit())
    assert [rows[k][-1] for k in ("Without the outcome", "With a missing value")] == ["50", "8"]
    assert re.search(r"we excluded 50 without the outcome \(.*?\) and 8 with a missing value", text)
    assert "fraction of missing information" not in text


def test_rows_without_a_surrogate_are_not_censored_and_early_events_count(read):
    rct = RCT[(RCT.status > 0) | (RCT.time > 1)]
    rct = rct.assign(s=rct.s.mask(rct.u < 0.2).where(rct.time > 1, 99.0))
    fit = censored(rct, landmark=1, missing="drop", target_on="trial").fit()
    _, text = read(fit)
    arm = rct[rct.t == 1]
    early, ever = (((arm.status > 0) & (arm.time <= end)).sum() for end in (1, 4))
    assert f"0 to 1 {early} 0 {len(arm) - early}" in text
    assert f"0 to 4 {ever} " in text
    assert f"0 to 1 {early} 0 " in words(fit.summary())
    in_table_one = re.search(r" s ([\d.]+) \(", text)[1]
    assert float(in_table_one) == pytest.approx(arm.s[arm.time > 1].mean(), abs=0.006)


@pytest.mark.slow
def test_a_cox_model_without_its_terms_is_listed_so(read):
    obs = OBS[(OBS.status > 0) | (OBS.time > 4)].copy()
    obs.loc[obs.groupby("t").x.idxmin(), ["time", "status"]] = 2.5, 0
    rows, text = read(censored(obs=obs).fit())
    assert rows["censoring"][0] == "intercept only (Cox)"
    assert "without its terms" in text
    assert not re.search(r"crossed|g ~|~ 1|Assumption \d", text)


def test_an_arms_interval_stays_a_risk(read):
    rct, obs = (
        f.assign(y=(f.y > -1.2).where(f.y.notna()).astype(float)) for f in frames(follow=50)
    )
    with silence(sf.FusionWarning):
        fit = make_model("trial", make_design(rct, obs)).fit()
    rows, _ = read(fit)
    limits = [
        float(n) for arm in ("treated", "control") for n in rows[f"Risk, {arm}"][2].split(" to ")
    ]
    assert min(limits) > 0
    assert max(limits) <= 1 < fit.conf_int()[1].max()


@pytest.mark.parametrize(
    ("value", "spread", "shown"),
    [
        (7586.554, 412, "7587"),
        (-0.0004, 0.05, "0.000"),
        (0.01234, 0.0011, "0.01234"),
        (2e-12, 5e-13, "2.00e-12"),
    ],
)
def test_digits_follow_the_spread(value, spread, shown):
    assert format_to_spread(value, spread) == shown


def test_times_are_round():
    assert choose_round_times(1826, 365.25) == [365, 730, 1096, 1461, 1826]
    assert choose_round_times(1826) == [500, 1000, 1500, 1826]
    assert choose_round_times(24, 12) == list(range(3, 25, 3))
    assert choose_round_times(0.35)[:2] == [
        0.05,
        0.1,
    ]


def test_a_count_gets_its_ratio_and_a_pickle_the_same_table(read):
    rct, obs = frames("count")
    obs = obs.assign(w=np.exp(obs.x1 / 2), comment=pd.Series({3: "Mrs Jones moved to Leeds"}))
    design = make_design(rct, obs, weights="w", labels={"x1": "Age"})
    fit = make_model("tmle", design, x="x1 + C(flag) + site", family="poisson").fit()
    rows, _ = read(fit)
    assert f"{fit.risk_ratio()['estimate']:.2f}" in read(fit)[1].split("Ratio of means")[1][:30]
    assert "Age" in rows
    stored = pickle.dumps(fit)
    assert read(pickle.loads(stored))[0] == rows
    assert b"Jones" not in stored


@pytest.mark.slow
@pytest.mark.parametrize("name", ["report.docx", "report.html"])
def test_one_file_holds_a_whole_analysis_in_the_users_words(tmp_path, name):
    labels = {"x": ODD, "sex": LONG, "s": None, "u": " ", "absent": "Unused"}
    data = [
        f.assign(time=365.25 * f.time, t=f.t.map({1: "_mFOLFOX6", 0: LONG})) for f in (RCT, OBS)
    ]
    roles = {"labels": labels, "time_unit": "days", "treated": "_mFOLFOX6"}
    fused, own = (
        censored(*data, roles, horizon=1461, target_on=on).fit() for on in ("obs", "trial")
    )
    also = {
        ODD: own,
        "Borrowing": sf.borrow(own, fused, [0, 0.1]),
        "Subgroups": fused.subgroups("sex"),
    }
    also |= {"Curve": own.curve([365, 730]), "Side by side": sf.compare(fused, own)}
    path = fused.report(tmp_path / name, title=ODD, endpoint="death from any cause", also=also)
    headings, rows, text, figures = read_back(path)
    end = headings.index("Limitations")
    assert headings[end - 5 : end] == list(also)
    assert figures == 5
    assert "could not" not in text
    assert "the risk of death from any cause at 1461 days (4 years)" in text
    assert "time 1461" not in text
    assert {ODD, LONG, "s", "Time (days)", "730"} <= {row[0] for row in rows}
    assert f"{own.params['ate']:.3f}" in text
    assert ODD not in str(fused.summary())
    if name.endswith("docx"):
        about = docx.Document(path).core_properties
        assert about.title == ODD
        assert abs(about.created.date() - datetime.date.today()) <= datetime.timedelta(1)


def test_what_also_refuses(tmp_path):
    rct, obs = frames()
    fit = make_model("tmle", make_design(rct, obs)).fit()
    other = make_model("tmle", make_design(rct, obs.assign(y=obs.y + obs.t))).fit()
    fewer = make_model("tmle", make_design(rct[1:], obs)).fit()
    for also, pattern in (
        ({"A": other}, "different data.*differs in 'y'"),
        ({"A": fewer.subgroups("site")}, "159 rows, and not 160"),
        (
            {"A": sf.compare({"one": fit, "two": pickle.loads(pickle.dumps(other))})},
            "different data",
        ),
        ({"A": fit.overlap()}, "is a Overlap"),
        ({"Methods": fit}, "report's own"),
        ([fit], "dict by heading"),
    ):
        with pytest.raises(sf.FusionError, match=pattern):
            fit.report(tmp_path / "report.html", also=also)
    assert not list(tmp_path.iterdir())


def test_another_design_on_the_same_frames_and_an_imputed_fit_are_the_same_data(read):
    rct, obs = frames()
    rct = rct.assign(x2=rct.x2.mask(rct.index < 9))
    fit = make_model("tmle", make_design(rct, obs), missing="drop").fit()
    design = make_design(rct.assign(more=1), obs)
    imputed = make_model("tmle", design, missing="impute").fit(n_imputations=2, seed=0)
    again = make_model("dr", imputed.completed(0)).fit()
    assert "imputed 2 times" in read(fit, also={"Imputed": imputed, "First": again})[1]


@pytest.mark.slow
def test_long_names_stay_inside_the_figures_as_they_were_typed():
    arms = "_" + LONG[1:], "mFOLFOX6"
    data = [f.assign(t=np.where(f.t, *arms), sex=f.sex + LONG) for f in (RCT, OBS)]
    roles = {"treated": arms[0], "labels": {"x": LONG}}
    fit = censored(*data, roles, outcome="Surv(time, status > 0) ~ x + sex + s").fit()
    plots = fit.curve([2, 4]).plot, fit.plot_balance, fit.subgroups("sex").plot, fit.plot_overlap
    for plot in (*plots, sf.compare({arms[0]: fit}).plot):
        ax = plot()
        ax.figure.draw_without_rendering()
        box, (width, height) = ax.figure.get_tightbbox(), ax.figure.get_size_inches()
        assert box.x0 > -0.02
        assert box.x1 < width + 0.02
        assert box.y1 < height + 0.02
        assert ax.get_position().width > 0.2
    legend = plots[0](Figure().subplots()).get_legend()
    assert [" ".join(text.get_text().split()) for text in legend.get_texts()][:2] == list(arms)


def test_a_read_only_file_is_kept_and_a_failed_write_names_the_report(tmp_path, monkeypatch, read):
    fit, path = make_model("dr", make_design(*frames())).fit(), tmp_path / "final.html"
    path.write_text("signed off")
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)  # an administrator may write anywhere
        with pytest.raises(PermissionError, match="final.html"):
            fit.report(path)

    def refuse(self, content):
        raise PermissionError(13, "Permission denied", str(self))

    monkeypatch.setattr(type(path), "write_bytes", refuse)
    with pytest.raises(PermissionError, match="final.html"):
        fit.report(path)
    assert path.read_text() == "signed off"


@pytest.mark.slow
def test_a_report_ignores_changes_to_the_tables_that_a_result_gave(read):
    fit = censored(RCT, OBS).fit()
    size = len(pickle.dumps(fit))
    first = read(fit)
    for table in (fit.params, fit.curve([2]).table, fit.overlap().balance):
        table.iloc[0] = 9
    assert read(fit) == first
    reworded = read(fit, alpha=0.1, endpoint="relapse")[1]
    assert "90% CI" in reworded
    assert "of relapse" in reworded
    assert len(pickle.dumps(fit)) < 1.5 * size


def test_a_report_leaves_the_global_random_state_alone(read):
    fit = make_model("tmle", make_design(*frames())).fit()
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert "would be zero if" in read(fit)[1]
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("probit", "by probit regression"),
        ("firth", "by Firth's logistic regression"),
        (Binomial(links.CLogLog()), "by a generalized linear model of the family binomial (cl"),
    ],
)
def test_the_methods_name_the_regression(read, family, name):
    design = sf.simulation.paper_case(1).design(seed=1)
    model = sf.IPW(design, outcome="I(s + x1 - y > 0) ~ x2 + s", propensity=0.5, family=family)
    assert name in read(model.fit())[1]


def test_the_methods_name_each_transformation_and_interaction(read):
    rct, obs = frames()
    x = "log(x1 + 9) + cr(x2, df=3) + I(x2 > 0) + site * x1 + I(x1**2)"
    design = make_design(rct, obs, labels={"x1": "Age"})
    text = read(make_model("ipw", design, outcome=f"y ~ {x} + s", propensity=0.5).fit())[1]
    assert "a logarithmic transformation of age" in text
    for form in ("a spline in x2", "categories of x2", "powers of age"):
        assert form in text
    assert "an interaction between site and age" in text
    assert "terms included" not in read(make_model("ipw", design, x="x1 + C(site)").fit())[1]


@pytest.mark.parametrize(
    ("term", "phrase"),
    [
        ("log(dose)", "the logarithm of dose"),
        ("np.log10(Q('dose'))", "the logarithm of dose"),
        ("np.log1p(dose)", "a logarithmic transformation of dose"),
        ("np.sqrt(dose)", "the square root of dose"),
        ("np.sqrt(dose + 1)", "a square-root transformation of dose"),
        ("I(2**dose)", "a transformation of dose"),
    ],
)
def test_the_methods_describe_a_transformation_truthfully(read, term, phrase):
    rct, obs = (frame.assign(dose=1 + frame.index % 5) for frame in frames())
    model = make_model("ipw", make_design(rct, obs), outcome=f"y ~ {term} + s", propensity=0.5)
    assert phrase in read(model.fit())[1]


def test_the_check_on_trial_outcomes_speaks_of_participants(read):
    fit = make_model("tmle", make_design(*frames(follow=120))).fit()
    sentence = "if the {0} with an observed outcome differ from the other {0}."
    assert sentence.format("participants") in read(fit)[1]
    assert sentence.format("rows") in " ".join(str(fit.summary()).split())


def test_an_added_analysis_says_how_it_differs_and_brings_its_warnings(read):
    rct, obs = frames(follow=120, breach=(1.2, 0))
    obs["w"] = 1 + obs.index % 2
    main = make_model("trial", make_design(rct, obs, weights="w")).fit()
    with pytest.warns(sf.AssumptionWarning):
        plain = make_model("tmle", make_design(rct, obs, treated=0, control=1)).fit()
    text = read(main, also={"Plain": plain})[1]
    assert "This analysis was done without sampling weights" in text
    assert "the t = 0 arm and the t = 1 arm" in text
    assert 'Appendix: the models for "Plain"' in text
    text = read(main, alpha=0.1, also={"Sites": plain.subgroups("site")})[1]
    assert "without sampling weights" in text
    assert "outcomes contradict" in text
    assert "for t = 0 minus t = 1" in text
    assert "section are at the 95% level" in text


@pytest.mark.slow
def test_an_added_section_says_where_its_missing_values_and_seed_differ(read):
    rct, obs = frames()
    design = make_design(rct, obs.assign(s=obs.s.mask(obs.index < 20)))
    dropped = make_model("tmle", design, missing="drop").fit()
    imputed, again = (
        make_model("tmle", design, missing="impute").fit(n_imputations=3, seed=k) for k in (2, 9)
    )
    left_out, pooled = "excluding 20 records for a missing value", "pooled over 3 imputations"
    for derive in (lambda fit: fit.subgroups("x1 > 0"), sf.compare):
        text = read(imputed, also={"More": derive(dropped)})[1]
        assert left_out in text
        assert pooled not in text
        text = read(dropped, also={"More": derive(imputed)})[1]
        assert f"{pooled} of the missing values, with random seed 2" in text
        assert "we excluded 20 with a missing value of a variable" in text
    text = read(imputed, also={"Both": sf.borrow(imputed, dropped, 0.1), "Again": again})[1]
    assert text.count(left_out) == 1
    assert "with random seed" not in text
    assert "The random seed was 2" in text
    assert "The random seed was 9" in text


def test_subgroups_by_several_variables_share_one_progress_bar(capsys, monkeypatch):
    fit = make_model("ipw", make_design(*frames())).fit()
    monkeypatch.setattr("surrofuse.parallel.QUIET_SECONDS", -1)
    fit.subgroups(["x1 > 0", "x2 > 0"])
    assert "Variables" in capsys.readouterr().err


def test_what_is_derived_from_pooled_fits_brings_the_warnings_about_their_imputation(read):
    fit = make_model("tmle", make_design(*frames())).fit()
    with pytest.warns(sf.InferenceWarning, match="identical estimates"):
        pooled = sf.pool([fit, fit])
    assert "identical estimates" in read(fit, also={"Sites": pooled.subgroups("site")})[1]
    assert read(pooled, also={"Sites": pooled.subgroups("site")})[1].count("identical est") == 1


@pytest.mark.slow
@pytest.mark.parametrize("progress", [None, False])
def test_work_on_all_the_imputations_shows_progress_as_the_fit_did(
    read, capsys, monkeypatch, progress
):
    monkeypatch.setattr("surrofuse.parallel.QUIET_SECONDS", 0)
    model = censored(RCT.assign(x=RCT.x.mask(RCT.index < 9)), OBS, missing="impute")
    fit = model.fit(n_imputations=2, seed=0, progress=progress)
    for work in (lambda: fit.curve([2]), lambda: fit.subgroups("sex"), lambda: read(fit)):
        capsys.readouterr()
        work()
        assert ("Imputations" in capsys.readouterr().err) == (progress is None)
