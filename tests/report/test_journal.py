"""The report's main text is for a journal's reader, and its counts agree with the data."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

import surrofuse as sf
from surrofuse.effects.sensitivity import shift_one_arm
from surrofuse.errors import Doubt
from surrofuse.results.report.limitations import LIMITATIONS, state_limitations
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import arm_means, frames, make_design, make_model, silence
from tests.reports import read_back

ANALYST_WORDS = r"Warning\b|\w=|\(\)|\bframe\b"


def with_totals(rct, obs):
    """The cells of a line of the flow table that counts these rows."""
    cells = []
    for frame in (rct, obs):
        cells += [str(n) for n in ((frame.t == 1).sum(), (frame.t == 0).sum(), len(frame))]
    return cells


def test_a_warning_is_a_limitation_in_the_text_and_is_quoted_in_the_appendix(read):
    rct, obs = frames(follow=120, breach=(1.2, 0))
    obs["x2"] *= 100
    with silence(sf.FusionWarning):
        fit = make_model("tmle", make_design(rct, obs, labels={"x2": "Serum urea"})).fit()
    main_text, _, appendices = read(fit)[1].partition("Appendix: the models")
    assert "should be interpreted with caution" in main_text
    assert "differed greatly between the studies (serum urea), so it may not" in main_text
    assert "The outcomes observed in the trial differed significantly" in main_text
    assert not re.search(ANALYST_WORDS, main_text.partition("Result")[2])
    assert "Main analysis. InputWarning: Column 'x2' has a standard deviation" in appendices


def test_every_limitation_is_of_a_kind_that_the_package_raises():
    files = Path(sf.__file__).parent.rglob("*.py")
    source = "".join(path.read_text("utf-8") for path in files if path.name != "limitations.py")
    for kind, (finding, consequence, _) in LIMITATIONS.items():
        assert re.search(rf'Warning,\s+"{kind}"', source), kind
        assert not re.search(ANALYST_WORDS, finding + consequence), kind


def test_every_kind_of_warning_has_its_own_limitation():
    source = "".join(path.read_text("utf-8") for path in Path(sf.__file__).parent.rglob("*.py"))
    kinds = set(re.findall(r'Doubt\(\s*\w+Warning,\s+"([^"]+)"', source))
    assert kinds == set(LIMITATIONS)


def test_a_new_kind_of_warning_gets_the_sentence_of_its_category():
    doubt = Doubt(sf.InferenceWarning, "not listed", None, "Use cov_type='sandwich'.")
    assert list(state_limitations([doubt], None)) == [
        "A diagnostic check indicated that the standard errors may be unreliable."
    ]


def test_a_limitation_of_only_some_imputations_says_so(read):
    rct, obs = frames()
    with pytest.warns(sf.InputWarning, match="same units"):
        odd = make_model("tmle", make_design(rct, obs.assign(x2=100 * obs.x2))).fit()
    with silence(sf.FusionWarning):
        pooled = sf.pool([make_model("tmle", make_design(rct, obs)).fit(), odd])
    assert "between the studies (x2) in some of the imputed data sets, so" in read(pooled)[1]


def test_a_subgroups_warning_is_a_limitation_of_its_own_section(read):
    rct, obs = (f.assign(ward=np.where(f.index < 14, "small", "large")) for f in frames())
    fit = make_model("tmle", make_design(rct, obs)).fit()
    with pytest.warns(sf.FusionWarning, match="Level 'small'"):
        subgroups = fit.subgroups("ward")
    main_text, _, appendices = read(fit, also={"Wards": subgroups})[1].partition("Appendix: ")
    assert "Limitations of one or more subgroups by ward: " in main_text
    assert not re.search(ANALYST_WORDS, main_text.partition("Result")[2])
    assert re.search(r"Wards\. \w+Warning: Level 'small' of 'ward'", appendices)


def test_a_missing_figure_warns_and_leaves_the_text_after_it(tmp_path, monkeypatch):
    design = make_design(*frames(follow=120, breach=(1.2, 0)))
    with pytest.warns(sf.AssumptionWarning):
        fused = make_model("tmle", design).fit()
    own = make_model("trial", design).fit()
    also = {"Sites": fused.subgroups("site")}
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.warns(sf.FusionWarning, match="pip install matplotlib") as caught:
        path = own.report(tmp_path / "report.html", alpha=0.1, also=also)
    assert [warning.filename for warning in caught] == [__file__]
    _, _, text, n_figures = read_back(path)
    assert n_figures == 0
    assert "pip" not in text
    after_figure = text.rpartition("could not be drawn")[2]
    assert "at the 95% level" in after_figure
    assert "observed in the trial differed significantly" in after_figure


def test_exclusions_and_events_are_counted_by_arm(read):
    rct, obs = frames("binary", follow=100)
    rct = rct.assign(x1=rct.x1.mask(rct.index % 20 == 0))
    obs = obs.assign(
        w=1 * (obs.index < 390), y=obs.y.mask(obs.index < 50), x1=obs.x1.mask(obs.index % 40 == 0)
    )
    rows, text = read(make_model("tmle", make_design(rct, obs, weights="w"), missing="drop").fit())
    weighted = obs[obs.w > 0]
    with_outcome = weighted.dropna(subset="y")
    analysed = [rct.dropna(subset="x1"), with_outcome.dropna(subset="x1")]
    assert rows["Available"] == with_totals(rct, obs)
    assert rows["With a weight of zero"] == with_totals(rct[:0], obs[obs.w == 0])
    assert rows["Without the outcome"] == with_totals(rct[:0], weighted[weighted.y.isna()])
    incomplete = [frame[frame.x1.isna()] for frame in (rct, with_outcome)]
    assert rows["With a missing value"] == with_totals(*incomplete)
    assert rows["With the event"] == with_totals(*(frame[frame.y == 1] for frame in analysed))
    treated = analysed[1].query("t == 1")
    assert f"{treated.y.sum():.0f} of {len(treated)} participants in the treated arm" in text


def test_coded_arms_and_a_logged_outcome_are_put_in_words(read):
    rct, obs = frames()
    data = rct.assign(t=rct.t + 1), obs.assign(t=obs.t + 1, y=np.exp(obs.y / 5))
    design = make_design(*data, treated=2, labels={"y": "Viral load"})
    fit = sf.TMLE(design, outcome="log(y) ~ x1 + s", propensity=0.5).fit()
    _, text = read(fit)
    assert "Effect of treatment on the mean log-transformed viral load" in text
    assert "The difference is arm 2 minus arm 1." in text
    assert f"ratio of geometric means was {np.exp(fit.params['ate']):.2f}" in text
    assert "mean log-transformed RNA was" in read(fit, endpoint="RNA")[1]


def test_only_an_outcome_that_is_never_negative_gets_a_relative_change(read):
    rct, obs = frames()
    assert "Relative change" not in read(make_model("tmle", make_design(rct, obs)).fit())[0]
    fit = make_model("tmle", make_design(rct, obs.assign(y=obs.y + 30))).fit()
    change = read(fit)[0]["Relative change"][0]
    treated, control = arm_means(fit)
    assert float(change.removesuffix("%")) == pytest.approx(100 * (treated / control - 1), abs=0.01)


def test_the_methods_say_how_each_kind_of_missing_value_was_handled(read):
    rct, obs = (f.assign(s=f.s.mask(f.index % 5 == 0)) for f in frames())
    design = make_design(rct, obs.assign(y=obs.y.mask(obs.index % 5 == 1)))
    outcome = "y ~ x1 + s.fillna(0) + s.isna()"
    text = read(sf.TMLE(design, outcome=outcome, propensity=0.5, missing="drop").fit())[1]
    n_filled = rct.s.isna().sum() + obs.s.isna().sum()
    assert f"Missing values of s ({n_filled} participants) were handled within the models" in text
    assert "excluding those without the outcome did not bias" in text
    assert "a transformation of s" not in text


def test_the_grade_of_the_overlap_comes_with_its_reason(read):
    rct, obs = frames()
    with silence(sf.OverlapWarning):
        fit = make_model("tmle", make_design(rct.assign(x1=rct.x1 / 2 + 1), obs)).fit()
    weights = fit.overlap().weights.loc[("control", "observational")]
    assert weights["ess"] < weights["rows"] / 2
    reason = f"{weights['ess']:.0f} out of {weights['rows']:.0f} for the control arm"
    assert re.search(
        rf"Overlap was (fair|poor), because [^.]*weights were uneven [^.]*{reason}", read(fit)[1]
    )


def test_an_added_fit_says_only_how_it_differs(read):
    design = make_design(*frames(follow=100))
    main = make_model("tmle", design).fit()
    text = read(main, also={"Other": make_model("dr", design).fit()})[1]
    section = text.partition(" Other ")[2].partition(" Limitations ")[0]
    assert "We used the doubly robust" in section
    for repeated in ("We estimated", "predictors were", "assumes", "Trial only", "Figure"):
        assert repeated not in section


def test_a_forest_plot_needs_three_estimates_with_one_unit(read):
    design = make_design(*frames())
    fit = make_model("tmle", design).fit()
    risk = sf.TMLE(design, outcome="I(y > 0) ~ x1 + s", propensity=0.5).fit()
    robust = make_model("dr", design).fit()
    caption = "Figure. Estimates of the difference"
    assert caption not in read(fit, also={"More": sf.compare(fit, robust, risk)})[1]
    assert caption in read(fit, also={"More": sf.compare(fit, robust, {"Earlier": (1, 1)})})[1]


@pytest.mark.slow
def test_the_curves_caption_explains_where_its_counts_differ_from_the_tables(read):
    assert "numbers at risk" not in read(censored().fit())[1]
    rct, obs = (f.assign(time=np.ceil(f.time)) for f in (RCT, OBS))
    text = read(censored(rct.assign(x=rct.x.mask(rct.index < 7)), obs, missing="drop").fit())[1]
    assert f"all {len(rct)} participants with follow-up, including the 7 excluded" in text
    assert "numbers at risk at time 4 include those who had an event at exactly that time" in text


def test_the_section_on_the_surrogates_has_the_numbers_of_surrogate_effects(read):
    rct, obs = frames()
    fit = make_model("tmle", make_design(rct, obs, labels={"s": "Response"})).fit()
    rows, text = read(fit)
    means = rct.groupby("t").s.mean()
    expected = pd.Series([len(rct), means[1], means[0], means[1] - means[0]])
    np.testing.assert_allclose([float(cell) for cell in rows["Response"][:4]], expected, atol=0.006)
    without, with_surrogates = fit.surrogate_effects().explained
    assert f"{with_surrogates:.1%} with the surrogates and {without:.1%} without them" in text


def test_the_methods_describe_a_surrogate_index_with_learners(read):
    rct, obs = frames()
    design = make_design(rct, obs.drop(columns="t"))
    learners = {"outcome": Ridge(), "surrogate_score": LogisticRegression()}
    model = sf.SurrogateIndex(
        design, outcome="y ~ x1 + x2 + s", propensity=0.5, learners=learners, n_folds=2, n_repeats=2
    )
    text = read(model.fit(seed=0))[1]
    for phrase in (
        "We used the efficient surrogate index",
        "by machine learning (Ridge), without the treatment",
        "also weighted by the surrogate score",
        "The surrogate score model was fitted by machine learning (LogisticRegression).",
        "cross-fitted in 2 folds",
        "2 random divisions",
    ):
        assert phrase in text


def test_the_sensitivity_section_searches_only_the_treated_arm(read, monkeypatch):
    shifted_arms = set()

    def record_arm(arm, size):
        shifted_arms.add(arm)
        return shift_one_arm(arm, size)

    monkeypatch.setattr("surrofuse.effects.tipping.shift_one_arm", record_arm)
    read(make_model("tmle", make_design(*frames())).fit())
    assert shifted_arms == {"treated"}
