"""The batched bootstrap against refits on the resampled rows, and its bookkeeping."""

import joblib
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from scipy.optimize import linprog

import surrofuse as sf
from surrofuse.inference.variance_methods.bootstrap import draw_row_counts, estimate_resamples
from surrofuse.models.linalg import regressors
from tests.derivatives import clustered_design, refit
from tests.families import FAMILIES
from tests.helpers import (
    PUBLISHED,
    ROOT,
    by_hand,
    frames,
    make_design,
    make_model,
    mild_design,
    silence,
)


def resamples(fit, design, size):
    """Row weights, and the same resamples as frames."""
    weights = draw_row_counts(fit._analysis.problem.sample, size, np.random.default_rng(0))
    data = design.data
    return weights, [data.loc[data.index.repeat(row.astype(int))] for row in weights]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "outcome", "family", "glm"),
    [(kind, *FAMILIES[1]) for kind in PUBLISHED] + [("dr", *FAMILIES[i]) for i in (0, 2, 4, 7)],
)
def test_replicates_equal_statsmodels_refits(kind, outcome, family, glm):
    design = mild_design(outcome)
    fit = make_model(kind, design, family=family).fit()
    weights, drawn = resamples(fit, design, 2)
    expected = [by_hand(data, kind, glm) for data in drawn]
    np.testing.assert_allclose(refit(fit, weights), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"family": "firth"}, {"population": "obs", "normalize": True}, {"x": "x1 + site"}]
)
def test_replicates_equal_our_own_refits_when_levels_go_missing(options, monkeypatch):
    rct, obs = frames("binary")
    if "x" in options:
        rct.loc[:7, "site"], obs.loc[:39, "site"] = "rare", "rare"
    design = make_design(rct, obs)
    fit = make_model("dr", design, **options).fit()
    weights, drawn = resamples(fit, design, 12)
    if "x" in options:  # one resample loses the level from the trial, and one from its controls
        weights[0, :8], weights[1, :8] = 0, rct["t"][:8]
        drawn[:2] = [design.data.loc[np.arange(560).repeat(w.astype(int))] for w in weights[:2]]
    for means, data in zip(refit(fit, weights), drawn, strict=True):
        again = sf.FusionDesign.from_stacked(data, treatment="t", surrogates="s")
        with silence(sf.FusionWarning), monkeypatch.context() as patch:
            # No resample is refused for a level.
            patch.setattr("surrofuse.problem.sample.RARE_LEVEL_SHARE", 1)
            expected = make_model("dr", again, **options).fit().params[1:]
        np.testing.assert_allclose(means, expected, rtol=1e-6)


def test_wide_matrices_take_the_same_steps_without_outer_products(monkeypatch):
    def replicates():
        model = make_model("dr", mild_design("binary"), family="firth")
        return model.fit(n_boot=20, seed=0).replicates

    expected = replicates()
    monkeypatch.setattr(regressors, "MAX_PRODUCT_CELLS", 0)
    pd.testing.assert_frame_equal(replicates(), expected, rtol=1e-6)


def test_resampling_keeps_each_sources_size_and_clusters_whole():
    for design in (mild_design(), clustered_design(), clustered_design(shared=True)):
        weights, _ = resamples(make_model("ipw", design).fit(), design, 30)
        assert (weights[:, :160].sum(axis=1) == 160).all()
        assert (weights[:, 160:].sum(axis=1) == 400).all()
        assert weights.std(axis=0).min() > 0
        if design.cluster:
            within = pd.DataFrame(weights.T).groupby(design.data["ward"]).nunique()
            assert (within == 1).all(axis=None)


def test_intervals_come_from_the_replicates():
    model = make_model("dr", mild_design())
    fit = model.fit("bootstrap", seed=0)
    effects = fit.replicates["ate"]
    assert len(effects) == 1000
    assert fit.bse["ate"] == pytest.approx(effects.std())
    np.testing.assert_allclose(
        fit.conf_int(0.1, "percentile").loc["ate"], effects.quantile([0.05, 0.95])
    )
    assert fit.bse["ate"] == pytest.approx(model.fit().bse["ate"], rel=0.1)
    with pytest.raises(sf.FusionError, match="cov_type='bootstrap'"):
        model.fit().conf_int(method="percentile")


@pytest.mark.slow
def test_one_seed_gives_one_answer_on_any_backend():
    from distributed import Client, LocalCluster

    model = make_model("dr", mild_design("binary"))
    expected = model.fit(n_boot=350, seed=7).replicates
    assert not expected.equals(model.fit(n_boot=350, seed=8).replicates)
    assert expected.equals(model.fit(n_boot=350, seed=7, n_jobs=2).replicates)
    with joblib.parallel_config(backend="multiprocessing"):
        assert expected.equals(model.fit(n_boot=350, seed=7, n_jobs=2).replicates)
    scenario = sf.simulation.censored_scenario()
    targeted = {"outcome": "Surv(time, status) ~ x + s", "propensity": "t ~ x", "horizon": 5}
    estimators = {"tmle": sf.simulation.Specification(sf.TMLE, **targeted)}

    def censored(n_jobs):
        fit = sf.TMLE(scenario.design(seed=0), **targeted).fit(n_boot=120, seed=7, n_jobs=n_jobs)
        study = sf.simulation.run_study(
            scenario, estimators, n_rct=[90, 120], n_rep=3, seed=7, n_jobs=n_jobs
        )
        return fit.replicates, study

    serial = censored(1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            assert expected.equals(model.fit(n_boot=350, seed=7, n_jobs=-1).replicates)
            assert all(a.equals(b) for a, b in zip(censored(-1), serial, strict=True))
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_a_random_state_is_a_seed():
    model = make_model("ipw", mild_design())
    a, b, c = (model.fit(n_boot=20, seed=np.random.RandomState(seed)).bse for seed in (1, 1, 2))
    assert a.equals(b)
    assert not a.equals(c)


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    model = make_model("ipw", mild_design())
    fit = model.fit(n_boot=50)
    seed = int(fit.summary().as_text().split("seed ")[1].split(".")[0])
    assert fit.replicates.equals(model.fit(n_boot=50, seed=seed).replicates)


def test_failed_and_separated_resamples_are_counted():
    rct, obs = frames("binary")
    treated = obs.index[obs["t"] == 1][:2]
    obs.loc[treated, ["site", "y"]] = [["rare", 0.0], ["rare", 1.0]]
    rct.loc[rct.index[rct["t"] == 1][:9], "site"] = "rare"
    model = sf.IPW(make_design(rct, obs), outcome="y ~ site + s", propensity=0.5)
    with pytest.warns(sf.InferenceWarning) as caught:
        fit = model.fit(n_boot=500, seed=0)
    failed, separated = fit.replicates[["failed", "separated"]].sum()
    # Each row is left out with chance 1/e. Losing one separates; losing both is a rare level.
    assert failed == 0
    assert separated / 500 == pytest.approx(2 * np.exp(-1) * (1 - np.exp(-1)), abs=0.07)
    assert fit.replicates["ate"].isna().sum() == failed
    text = " ".join(fit.summary().as_text().split())
    assert f"resamples, {separated} had separation" in text
    assert f"{failed} failed" in text
    assert len(caught) == 1


def test_a_resample_without_an_arm_is_left_out_and_counted():
    rct, obs = frames()
    rct["t"] = 1 * (rct.index < 2)
    model = sf.IPW(make_design(rct, obs), outcome="y ~ s", propensity=2 / 160)
    with pytest.warns(sf.FusionWarning) as caught:
        draws = model.fit(n_boot=500, seed=0).replicates
    assert draws["failed"].mean() == pytest.approx(np.exp(-2), abs=0.05)
    assert draws["ate"].isna().equals(draws["failed"])
    assert any(f"{draws['failed'].sum()} of 500 bootstrap" in str(w.message) for w in caught)


def test_wild_resamples_are_flagged():
    rct, obs = frames(n_rct=24)
    model = make_model("dr", make_design(rct, obs))
    with pytest.warns(sf.FusionWarning) as caught:
        model.fit(n_boot=500, seed=0)
    assert any("extreme resamples" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False)])
def test_progress_bar(progress, shown, capsys):
    make_model("ipw", mild_design()).fit(n_boot=200, seed=0, progress=progress)
    assert ("200/200" in capsys.readouterr().err) == shown


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, "probit"])
@pytest.mark.parametrize("case", [7, 10, 11])
def test_separation_is_found_exactly_when_a_linear_program_finds_it(case, family):
    def separable(x, y):
        signed = x * (2 * y - 1)[:, None]
        return linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1)).fun < -1e-7

    design = sf.simulation.paper_case(case).design(seed=0)
    with silence(sf.FusionWarning):
        fit = make_model("ipw", design, family=family).fit()
    weights, drawn = resamples(fit, design, 30)
    found = estimate_resamples(
        fit._analysis.equation, fit._analysis.splits[0], weights, fit._analysis.splits
    )[0]
    expected = [
        any(
            separable(arm[["x1", "x2", "s"]].assign(one=1).to_numpy(), arm["y"].to_numpy())
            for _, arm in data.query("g == 0").groupby("t")
        )
        for data in drawn
    ]
    assert found.separated.tolist() == expected


@pytest.mark.slow
def test_progress_bar_in_jupyter():
    code = "from tests.helpers import *\n"
    code += "make_model('ipw', mild_design()).fit(n_boot=200, progress=True)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    shown = str(notebook.cells[0].outputs)
    assert "Bootstrap:" in shown
    assert "Warning" not in shown
