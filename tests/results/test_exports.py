"""The summary's tables and CSV, the summaries of the nuisance models, and advice on `cov_type`."""

import csv
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import Ridge
from statsmodels.iolib.table import SimpleTable

import surrofuse as sf
from tests.combinations.study import censored
from tests.helpers import frames, make_design, make_model, mild_design, silence, words


def read_cells(text):
    return [cell for row in csv.reader(io.StringIO(text)) for cell in row]


def pool_two(**options):
    return sf.pool(make_model("ipw", mild_design(seed=seed, **options)).fit() for seed in (0, 1))


@pytest.mark.parametrize("pooled", [False, True])
def test_the_tables_and_the_csv_have_the_printed_numbers(pooled):
    fit = pool_two(direct=-2) if pooled else make_model("ipw", mild_design(direct=-2)).fit()
    summary = fit.summary()
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    estimates = summary.tables[2]
    frame = pd.read_csv(io.StringIO(estimates.as_csv()), index_col=0)
    assert frame.loc["ate", "coef"] < 0
    np.testing.assert_allclose(frame["coef"], fit.params, atol=1e-4)
    assert estimates.data[1][1] in str(estimates)
    assert estimates.data[1][1] in estimates.as_latex_tabular()
    assert estimates.as_latex_tabular().count("begin{tabular}") == 1
    assert estimates.as_csv() in summary.as_csv()
    assert any("sensitivity()" in cell for cell in read_cells(summary.as_csv()))


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "-1", '=<b>"a",b'])
def test_a_label_stays_text_in_a_spreadsheet(label):
    rct, obs = (frame.rename(columns={"s": label}) for frame in frames(direct=-2))
    for frame in (rct, obs):
        frame["t"] = frame["t"].map({1: label, 0: "none"})
    design = make_design(rct, obs, surrogates=label, treated=label)
    fit = sf.IPW(design, outcome=f"y ~ Q({label!r})", propensity=0.5).fit()
    evidence = fit.surrogate_effects()
    assert read_cells(evidence.as_csv()).count(f"'{label}") == 2
    assert "<b>" not in evidence.tables[0].as_html()

    for report in (fit.summary(), evidence, design.baseline_table()):
        for text in (report.as_csv(), *(table.as_csv() for table in report.tables)):
            for cell in read_cells(text):
                assert cell != label
                if cell.lstrip().startswith(("=", "+", "-", "@")):
                    assert float(cell.removesuffix("%")) <= 0


def test_a_nuisance_summary_has_each_arms_coefficients():
    rct, obs = frames()
    fit = make_model("dr", make_design(rct, obs)).fit()
    overview, *tables = fit.nuisance["outcome"].summary().tables
    assert [row[0] for row in overview.data[1:]] == list(fit.nuisance["outcome"])
    for table, arm in zip(tables, (1, 0), strict=True):
        expected = smf.glm(
            "y ~ x1 + x2 + s", obs[obs.t == arm], family=sm.families.Gaussian()
        ).fit()
        frame = pd.read_csv(io.StringIO(table.as_csv()), index_col=0)
        np.testing.assert_allclose(frame["coef"], expected.params[frame.index], atol=1e-4)
        np.testing.assert_allclose(frame["std err"], expected.bse[frame.index], atol=1e-4)


def test_every_kind_of_nuisance_model_has_a_summary():
    survival = censored(target_on="trial").fit().nuisance
    assert all("Fits of the" in str(fits.summary()) for fits in survival.values())
    assert "exp(coef)" in str(survival["event"].summary())
    assert "Balancing weights" in str(survival["selection"].summary())

    learned = make_model("dr", mild_design(), learners={"outcome": Ridge()}, n_folds=2).fit()
    assert "control, fold 2 Ridge(" in words(learned.nuisance["outcome"].summary())
    assert len(learned.nuisance["propensity"].summary().tables) == 1 + 2


def test_a_pooled_result_shows_the_first_imputations_nuisance_models():
    pooled = pool_two()
    first = make_model("ipw", mild_design(seed=0)).fit()
    assert "first of 2 imputed data sets" in words(pooled.nuisance["propensity"].summary())
    copy = pickle.loads(pickle.dumps(pooled))
    assert copy.nuisance["outcome"]["treated"].params.equals(
        first.nuisance["outcome"]["treated"].params
    )


def test_a_pooled_summary_says_where_the_sandwich_replaced_the_plugin():
    note = "An arm is small, so the sandwich standard error is used"
    with silence(sf.FusionWarning):
        small = make_model("ipw", mild_design(n_rct=24)).fit()
        large = make_model("ipw", mild_design(n_rct=400)).fit()
        assert note in words(small.summary())
        assert f"] {note}" in words(sf.pool([small, small]).summary())
        assert f"In 1 of 2 imputations: {note}" in words(sf.pool([large, small]).summary())
        assert note not in words(sf.pool([large, large]).summary())


def test_the_header_has_no_colon_without_a_label():
    rct, obs = (frame.assign(ward=frame.index % 40) for frame in frames())
    design = make_design(rct, obs, cluster="ward")
    fits = [make_model("ipw", design).fit(n_boot=20, seed=seed) for seed in (0, 1)]
    with silence(sf.FusionWarning):
        header = sf.pool(fits).summary().tables[0]
    assert header.data[-1] == ["", "", "Imputations:", "2"]


@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "hc1", "cluster"])
def test_a_cov_type_of_statsmodels_is_told_its_equivalent(cov_type):
    with pytest.raises(sf.FusionError, match="The equivalent is cov_type='sandwich'"):
        make_model("ipw", mild_design()).fit(cov_type=cov_type)
