"""Sentences, counts and roundings that an editor or a referee would otherwise have to correct."""

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from surrofuse.design.wording import Wording
from surrofuse.display.numbers import format_ratio_cells
from tests.combinations.study import OBS, RCT, censored
from tests.helpers import frames, make_design, make_model
from tests.report.test_journal import with_totals


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_each_reason_for_exclusion_is_counted_by_arm_with_a_landmark(read, missing):
    obs = OBS.assign(time=OBS.time.mask(OBS.index % 50 == 0), x=OBS.x.mask(OBS.index % 15 == 0))
    model = censored(RCT, obs, landmark=1, missing=missing)
    fit = model.fit(n_imputations=2, seed=1) if missing == "impute" else model.fit()
    rows, _ = read(fit)
    assert rows["Without the outcome"] == with_totals(RCT[:0], obs[obs.time.isna()])
    assert rows["Not at risk at the landmark"] == with_totals(RCT[:0], obs[obs.time <= 1])
    if missing == "drop":
        incomplete = obs[(obs.time > 1) & obs.x.isna()]
        assert rows["With a missing value"] == with_totals(RCT[:0], incomplete)


def test_an_added_section_may_have_a_heading_that_the_report_also_uses(read):
    fit = make_model("tmle", make_design(*frames())).fit()
    headings = ["Limitations", "Evidence on the surrogates", "Appendix: messages from the software"]
    _, text = read(fit, also=dict.fromkeys(headings, sf.compare(fit)))
    for heading in headings:
        assert f"{heading} (additional analysis) We compared 1 estimate" in text
    assert "The estimate depends on the assumptions" in text
    assert "We compared the surrogates" in text


def test_a_constant_surrogate_has_a_difference_of_exactly_zero(read):
    rct = RCT.assign(t=1 * (RCT.v < 0.3 + 0.4 * (RCT.x > 0)), alive=0.7)
    design = sf.FusionDesign(rct, OBS.assign(alive=0.7), treatment="t", surrogates=["s", "alive"])
    rows, _ = read(sf.TMLE(design, outcome="y ~ x + s", propensity="t ~ x").fit())
    assert rows["alive"][1:4] == ["0.7", "0.7", "0"]


def test_a_check_that_is_significant_without_a_warning_is_a_limitation(read):
    fit = make_model("tmle", make_design(*frames(follow=120))).fit()
    sentence = "differed from the effect that the observational study predicts"
    assert sentence not in read(fit, alpha=0.001)[1]
    assert sentence in read(fit, alpha=0.999)[1]


def test_added_analyses_say_what_they_lack_and_what_they_assume(read):
    rct, obs = frames()
    design = make_design(rct, obs.assign(y=obs.y + 100))
    model = {"outcome": "y ~ x1 + s", "propensity": 0.5}
    fit = sf.TMLE(design, **model).fit()
    comparison = sf.compare({"Main": fit, "Index": sf.SurrogateIndex(design, **model).fit()})
    also = {"IPW": sf.IPW(design, **model).fit(), "Again": fit, "Others": comparison}
    _, text = read(fit, also=also)
    assert "without weighted residuals to correct the predictions or regression adjustment" in text
    assert text.count("not normalized and the mean outcome was far from zero") == 2
    assert 'In the analysis "Index", the treatment was assumed to act only through' in text
    assert '"Again" The formulas and the numbers analysed were the same' in text


def test_a_sentence_omits_a_unit_unless_it_tells_two_labels_apart():
    wording = Wording({"a": "Age (years)", "l": "Pain (left)", "r": "Pain (right)", "p": "Lp(a)"})
    names = [wording.name_in_sentence(name) for name in "alrp"]
    assert names == ["age", "pain (left)", "pain (right)", "Lp(a)"]


def test_the_interval_of_a_ratio_shows_whether_it_contains_one():
    ratio = {"estimate": 0.668, "se_log": 0.2, "ci_lower": 0.447, "ci_upper": 0.998}
    assert format_ratio_cells(ratio) == ("0.668", "[0.447, 0.998]")


def test_table_one_rounds_a_tied_percentage_up():
    frame = pd.DataFrame({"t": np.repeat([0, 1], 48), "s": np.tile(np.arange(48) < 21, 2)})
    design = sf.FusionDesign(frame, frame.assign(s=~frame.s), treatment="t", surrogates="s")
    text = design.baseline_table(["s"]).as_text()
    assert "21 (43.8%)" in text
    assert "27 (56.3%)" in text
