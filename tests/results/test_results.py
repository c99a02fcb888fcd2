"""Result objects, summaries and comparisons."""

import pickle
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import surrofuse as sf
from tests.derivatives import clustered_design
from tests.helpers import (
    ON_REGISTRY,
    PUBLISHED,
    frames,
    make_design,
    make_model,
    mild_design,
    silence,
)

NAMES = ["ate", "mean_treated", "mean_control"]


@pytest.fixture(scope="module")
def fit():
    return make_model("dr", mild_design("binary")).fit()


def test_statsmodels_attributes(fit):
    for series in (fit.params, fit.bse, fit.tvalues, fit.pvalues):
        assert list(series.index) == NAMES
    assert fit.nobs == 560
    np.testing.assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.bse)))
    np.testing.assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, fit.params, fit.bse))
    np.testing.assert_allclose(fit.cov_params() @ [1, -1, 1], 0, atol=1e-15)
    assert fit.summary_frame(0.1).iloc[:, -2:].values.tolist() == fit.conf_int(0.1).values.tolist()


def test_clusters_use_the_t_distribution():
    fit = make_model("dr", clustered_design()).fit()
    assert fit.df_inference == 19
    np.testing.assert_allclose(fit.conf_int().T, stats.t.interval(0.95, 19, fit.params, fit.bse))
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), 19))


def test_one_sided_tests(fit):
    z = (fit.params["ate"] - 0.05) / fit.bse["ate"]
    assert fit.test(0.05, "larger")["pvalue"] == pytest.approx(stats.norm.sf(z))
    assert fit.test(0.05, "smaller")["pvalue"] == pytest.approx(stats.norm.cdf(z))
    assert fit.test()["pvalue"] == pytest.approx(fit.pvalues["ate"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scale"), [("risk_ratio", np.log), ("odds_ratio", stats.logistic.ppf)]
)
def test_ratios_against_the_resampled_ratios(name, scale):
    fit = make_model("dr", mild_design("binary", n_rct=800, n_obs=1600)).fit(n_boot=500, seed=0)
    ratio = getattr(fit, name)(alpha=0.1)
    logs = scale(fit.replicates["mean_treated"]) - scale(fit.replicates["mean_control"])
    log = scale(fit.params["mean_treated"]) - scale(fit.params["mean_control"])
    assert ratio["estimate"] == pytest.approx(np.exp(log))
    assert ratio["se_log"] == pytest.approx(logs.std(), rel=0.02)
    limits = stats.norm.interval(0.9, log, ratio["se_log"])
    np.testing.assert_allclose(np.log(ratio[["ci_lower", "ci_upper"]]), limits)


def test_ratios_need_means_in_range():
    fit = make_model("ipw", mild_design(), y="I(y - 9)").fit()
    with pytest.raises(sf.FusionError, match="both arm means"):
        fit.risk_ratio()
    with pytest.raises(sf.FusionError, match=r"outcome in \[0, 1\]"):
        fit.odds_ratio()


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["plugin", "bootstrap"])
@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_results_pickle(kind, cov_type):
    design = mild_design("binary")
    bend = lambda x: np.tanh(x)  # noqa: E731, F841
    with silence(sf.InferenceWarning):  # a spline in the propensity makes some resamples wild
        fit = make_model(kind, design, x="bs(x1, df=3) + C(site)").fit(cov_type, n_boot=30, seed=0)
    local = sf.IPW(design, outcome="y ~ bend(x1) + s", propensity=0.5).fit()
    for original in (fit, local):
        outcome = next(iter(original.nuisance["outcome"].values()))
        copy = pickle.loads(pickle.dumps(original))
        assert copy.summary().as_text() == original.summary().as_text()
        assert next(iter(copy.nuisance["outcome"].values())).params.equals(outcome.params)
        pd.testing.assert_frame_equal(copy.sensitivity(0.3), original.sensitivity(0.3))


@pytest.mark.parametrize("kind", ON_REGISTRY)
def test_summary_shows_the_fit(kind):
    fit = make_model(kind, mild_design("binary")).fit()
    text = str(fit.summary())
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 78
    shown = [f"{value:.4f}" for value in (*fit.params, *fit.bse, fit.variance_components["V_obs"])]
    for expected in (*shown, "binomial", fit.cov_type, "y ~ x1 + x2 + s", "82/78", "Risk ratio"):
        assert expected in text
    assert fit.summary()._repr_html_() == fit.summary().as_html()


def test_the_third_term_in_each_format():
    summary = make_model("ipw", mild_design()).fit().summary()
    assert "rho*B1'I^-1*B1" in summary.as_text()
    assert "ρB₁ᵀI⁻¹B₁" in summary.as_html()
    assert r"$\rho B_1^\top I^{-1} B_1$" in summary.as_latex()


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_summary_keeps_its_digits_in_any_unit(unit):
    fit = make_model("ipw", mild_design(), y=f"I(y * {unit})").fit()
    row = next(line for line in str(fit.summary()).splitlines() if line.startswith("ate"))
    assert float(row.split()[1]) == pytest.approx(fit.params["ate"], rel=0.01)


@pytest.fixture(scope="module")
def hostile():
    name = r"<b>a_1 & 5% #$x$ {\}^~ âβ"
    data = [f.rename(columns={"x1": name}).replace({"site": {"b": "<i>&_"}}) for f in frames()]
    data[1].loc[0, name] = np.nan
    x = f"Q({name!r}) + site + C(site)"
    fit = make_model("dr", make_design(*data), x=x, missing="drop").fit()
    return [fit.summary(), fit.overlap(), sf.compare({name: {"[1]": fit}})]


def test_names_are_escaped_in_html(hostile):
    for report in hostile:
        tree = ElementTree.fromstring(f"<div>{report.as_html()}</div>")
        assert "<b>a_1 & 5%" in "".join(tree.itertext())
        assert tree.find(".//i") is None
        assert len(tree.findall(".//b")) == 1


def test_names_are_escaped_in_latex(hostile):
    for report in hostile:
        assert r"\textless{}b\textgreater{}a\_1 \& 5\% \#\$x\$" in report.as_latex()


def compile_latex(fragments, folder):
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (folder / "all.tex").write_text("\n".join([start, *fragments, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    return run.stdout


def test_latex_compiles(hostile, tmp_path):
    reports = [*hostile, make_model("ipw", mild_design()).fit().summary()]
    assert "Output written" in compile_latex([report.as_latex() for report in reports], tmp_path)


def test_compare():
    design = mild_design()
    fits = {
        (kind, y): make_model(kind, design, y=y).fit()
        for kind in PUBLISHED[:2]
        for y in ("y", "I(y > 0)")
    }
    nested = {kind: {y: fit for (k, y), fit in fits.items() if k == kind} for kind in PUBLISHED[:2]}
    table = sf.compare(fits, alpha=0.1, alternative="larger")
    pd.testing.assert_frame_equal(
        sf.compare(nested, alpha=0.1, alternative="larger").frame, table.frame
    )
    for key, fit in fits.items():
        row = table.frame.loc[key]
        assert [row["ci_lower"], row["ci_upper"]] == fit.conf_int(0.1).loc["ate"].tolist()
        assert row["pvalue"] == pytest.approx(fit.pvalues["ate"] / 2)
        for text in (table.as_text(), table.as_html(), table.as_latex()):
            assert f"{fit.params['ate']:.3f} ({fit.bse['ate']:.3f})" in text
    automatic = sf.compare(list(fits.values())[:3]).frame.index.tolist()
    assert automatic == [("IPW", "y"), ("IPW", "I(y > 0)"), ("Doubly robust", "y")]


def test_compare_marks_warnings_and_refuses_ambiguity(fit):
    with silence(sf.OutcomeWarning):
        doubted = make_model("dr", mild_design("binary"), y="I(y + 1)").fit()
    assert "raised OutcomeWarning" in sf.compare(fit, doubted).as_text()
    with pytest.raises(sf.FusionError, match="Pass a dict"):
        sf.compare(fit, fit)
    with pytest.raises(sf.FusionError, match="Pass results of fit"):
        sf.compare(make_model("dr", mild_design()))


def test_compare_takes_the_answers_that_a_user_has():
    design = mild_design()
    fit, naive = make_model("dr", design).fit(), smf.ols("y ~ t + x1", design.data[160:]).fit()
    frame = sf.compare(fit, {"Naive": (naive, "t"), "Benchmark": (0.7, 0.1)}, alpha=0.1).frame
    expected = [
        naive.params["t"],
        naive.bse["t"],
        *naive.conf_int(0.1).loc["t"],
        naive.pvalues["t"],
    ]
    np.testing.assert_allclose(frame.loc["Naive", "y"].iloc[:5].astype(float), expected)
    assert frame.loc[("Benchmark", "y"), "ci_upper"] == pytest.approx(
        stats.norm.isf(0.05, 0.7, 0.1)
    )
    with pytest.raises(sf.FusionError, match="no term 'x'"):
        sf.compare(fit, (naive, "x"))
    with pytest.raises(sf.FusionError, match="Say which endpoint"):
        sf.compare(fit, {("Doubly robust", "other"): fit, "Benchmark": (0.7, 0.1)})


@pytest.mark.parametrize("kind", ["ipw", "dr", "tmle"])
def test_the_shares_add_up_and_the_two_standard_errors_are_told_apart(kind):
    model = make_model(kind, mild_design())
    fit, plugin = model.fit("sandwich"), model.fit("plugin")
    v1, v2, v_obs, total = fit.variance_components
    tables, notes = (" ".join(part.split()) for part in str(fit.summary()).split("Notes:"))
    shares = [float(share) for share in re.findall(r"(\S+)%", tables)]
    assert shares == pytest.approx([100 - 100 * v_obs / total, 100 * v_obs / total, 100], abs=0.05)
    assert f"removed {v2 / v1:.1%} of" in notes
    assert f"plug-in SE {plugin.bse['ate']:.4f}" in tables
    assert f"{fit.bse['ate']:.4f} (sandwich)" in notes
    assert "Report the" not in str(plugin.summary())


def test_many_terms_swamp_neither_the_summary_nor_the_overlap_report():
    rng, names = np.random.default_rng(0), [f"covariate_{j}" for j in range(30)]
    data = frames(n_rct=600, n_obs=900)
    data = [f.assign(**{name: rng.normal(size=len(f)) for name in names}) for f in data]
    fit = make_model("tmle", make_design(*data), x=" + ".join(names)).fit()
    text = " ".join(str(fit.summary()).split())
    assert "y ~ [A] + s" in text
    assert text.count("covariate_") == 30
    assert " + ".join(names) in text
    overlap = fit.overlap()
    shown = re.findall(r"^(treated|control) +(covariate_\d+|s) ", str(overlap), re.MULTILINE)
    assert shown == overlap.balance["after"].abs().nlargest(10).index.tolist()
    assert len(overlap.balance) == 62
    assert str(overlap).splitlines()[2].startswith("Overlap is good")
    rct, obs = frames()
    with silence(sf.OverlapWarning):
        apart = make_model("dr", make_design(rct.assign(x2=rct["x2"] + 3), obs)).fit()
    assert apart.overlap().verdict.startswith("Overlap is poor")


def test_the_tipping_sentence_has_the_frames_numbers(fit):
    sentence, points = fit.tipping_sentence(), fit.tipping_points()
    ratio = np.exp(points.loc["treated", "estimate"])
    assert f"its treated patients' odds of the outcome were {ratio:.3g} times as high" in sentence
    linear = make_model("dr", mild_design(), y="I(-y)").fit()
    low = -linear.conf_int().loc["ate", 1]
    assert (
        f"reach zero if, in the trial, its treated patients' mean outcome were {low:.3f} higher"
        in linear.tipping_sentence()
    )
