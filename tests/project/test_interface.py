"""What a user's editor and type checker see, and the second spellings."""

import subprocess
import sys

import pytest
from statsmodels.genmod import families

import surrofuse as sf
from tests.helpers import ROOT, assert_same, frames, make_design, make_model

SCRIPT = """
import pandas as pd
import surrofuse as sf

design = sf.FusionDesign(pd.DataFrame(), pd.DataFrame(), treatment="t", surrogates="s")
fit = sf.TMLE(design, outcome="y ~ s", propensity=0.5).fit("sandwich")
print(fit.nuisance["outcome"], fit.power(0.1), fit.conf_int(method="percentile"))
print(sf.IPW(design, outcome="y ~ s", propensity=0.5, missing="drop").fit().B1)
pooled: sf.PooledResults = sf.TMLE(design, outcome="y ~ s", propensity=0.5, missing="impute").fit()
print(sf.DoublyRobust(design, outcome="y ~ s", propensity=0.5, missing="impute").fit().completed(0))
sf.TMLE(design, outcome="y ~ s", propensity=0.5, missing="imput")  # wrong
sf.TMLE(design, outcome="y ~ s", propensity=0.5, target_on="own")  # wrong
sf.IPW(design, outcome="y ~ s", propensity=0.5, measure="hazard")  # wrong
sf.TMLE(design, outcome="y ~ s", propensity=0.5).fit("robust")  # wrong
pooled.replicates  # wrong
fit.fmi  # wrong
"""


@pytest.mark.slow
def test_mypy_accepts_a_users_script_and_finds_its_mistakes(tmp_path):
    (script := tmp_path / "analysis.py").write_text(SCRIPT)
    # A user's mypy is silent about the insides of an installed package.
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", script]
    run = subprocess.run(command, cwd=ROOT, capture_output=True)
    errors = (line for line in run.stdout.decode().splitlines() if ": error:" in line)
    wrong = {k for k, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# wrong")}
    assert {int(line.split("analysis.py:")[1].split(":")[0]) for line in errors} == wrong


@pytest.mark.parametrize(
    ("kind", "option"), [("tmle", "target_on"), ("tmle", "population"), ("dr", "population")]
)
def test_the_trial_has_two_spellings(kind, option):
    design = make_design(*frames(follow=80))
    first, second = (make_model(kind, design, **{option: name}).fit() for name in ("rct", "trial"))
    assert_same(first, second)
    assert str(first.summary()) == str(second.summary())


def test_repr_shows_the_options_that_were_given():
    design, family = make_design(*frames("positive")), families.Gamma(families.links.Log())
    model = sf.TMLE(design, outcome="y ~ x1 + s", propensity="t ~ .", family=family, missing="drop")
    expected = "outcome='y ~ x1 + s', propensity='t ~ .', family=Gamma(Log()), missing='drop'"
    assert repr(model) == f"TMLE({expected})"
