"""The short cuts for large data change no number."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import surrofuse as sf
from surrofuse import parallel
from surrofuse.effects import tipping
from surrofuse.fitting import glm_fit as regression
from surrofuse.fitting import submodel
from surrofuse.formulas import building
from surrofuse.models import firth, newton
from surrofuse.models.linalg import sparse
from surrofuse.models.linalg.regressors import SparseRegressors
from tests.helpers import ROOT, assert_same, frames, make_design, make_model, mild_design, silence


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
@pytest.mark.parametrize("kind", ["ipw", "dr", "tmle"])
def test_shared_columns_rough_starts_and_unkept_regressors(kind, outcome, monkeypatch):
    def fit():
        options = {"x": "x2 + site + x1:flag", "outcome": "y ~ s + x2 + x1:flag + site"}
        return make_model(kind, mild_design(outcome, n_obs=3000), **options).fit()

    plain = fit()
    monkeypatch.setattr(building, "SHARED_CELLS", 0)
    monkeypatch.setattr(submodel, "MAX_CACHED_CELLS", 0)
    for module in (newton, firth, regression):
        monkeypatch.setattr(module, "MANY_ROWS", 200)
    quick = fit()
    assert_same(quick, plain, rtol=1e-6)
    for name, models in plain.nuisance.items():
        for arm, model in models.items():
            pd.testing.assert_series_equal(
                quick.nuisance[name][arm].params, model.params, atol=1e-6
            )
    matrices = quick._analysis.problem.matrices
    assert kind != "dr" or np.shares_memory(
        matrices["outcome"].values, matrices["propensity"].values
    )


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["gaussian", "binary"])
def test_sparse_dummies(outcome, monkeypatch):
    rct, obs = (
        f.assign(k=f.index % 70, x1=f["x1"] + 1e5) for f in frames(outcome, n_rct=1400, n_obs=5000)
    )
    rct.loc[0, "k"] = 99  # a level that the observational study lacks

    def fits():
        model = make_model("dr", make_design(rct, obs), x="x1 + C(k)", propensity=0.5)
        with silence(sf.FusionWarning):
            return model.fit(), model.fit(n_boot=3, seed=0)

    quick = fits()
    assert isinstance(
        quick[0]._analysis.splits[0].get_fit("outcome", 1).submodel.regressors, SparseRegressors
    )
    monkeypatch.setattr(sparse, "MIN_SPARSE_COLUMNS", 10**6)
    for one, other in zip(quick, fits(), strict=True):
        assert_same(one, other, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["plugin", "sandwich", "bootstrap"])
@pytest.mark.parametrize("kind", ["ipw", "dr", "tmle"])
def test_a_grid_of_shifts_and_the_tipping_points_equal_shifts_one_at_a_time(
    kind, cov_type, monkeypatch
):
    fit = make_model(kind, mild_design("binary")).fit(cov_type, n_boot=40, seed=0)
    grid = fit.sensitivity([-1, 0.5, 2], [0.3, -0.7])
    alone = pd.concat([fit.sensitivity(*pair) for pair in grid[["treated", "control"]].to_numpy()])
    np.testing.assert_allclose(grid, alone, rtol=1e-9)
    interpolated = fit.tipping_points()
    monkeypatch.setattr(tipping, "MAX_INTERPOLATED_RANGE", 0)
    np.testing.assert_allclose(interpolated, fit.tipping_points(), atol=1e-6)
    shift = interpolated.loc["control", "ci_upper"]
    assert fit.sensitivity(control=shift).loc[0, "ci_upper"] == pytest.approx(0, abs=1e-7)


def test_slow_work_shows_a_bar_unless_told_not_to(monkeypatch, capsys):
    monkeypatch.setattr(parallel, "QUIET_SECONDS", -1)
    model = make_model("dr", mild_design("binary"))
    for progress in (None, False):
        fit = model.fit(progress=progress)
        fit.omit_covariates(), fit.tipping_points(), fit.subgroups("site")
        shown = capsys.readouterr().err
        for label in ("Models", "Covariates", "Tipping points", "Variances"):
            assert (label in shown) == (progress is None)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the process table")
def test_an_interrupt_leaves_no_worker_behind():
    script = """
import multiprocessing
from tests.helpers import *
try:
    make_model("dr", mild_design("binary")).fit(n_boot=5_000_000, n_jobs=2, progress=True)
except KeyboardInterrupt:
    print(len(multiprocessing.active_children()), flush=True)
"""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, **options) as process:
        try:
            while "00/5000000" not in (line := process.stderr.readline()):
                assert line, "It ended before any resample was done."
            os.kill(process.pid, signal.SIGINT)
            assert process.communicate(timeout=120)[0].strip() == "0"
        finally:
            process.kill()
