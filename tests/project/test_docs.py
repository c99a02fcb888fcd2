"""The docstrings, the README, the manual, the notebooks and the scripts all run."""

import ast
import doctest
import inspect
import re
import runpy
import subprocess
import sys
from functools import cached_property

import docutils.core
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import surrofuse as sf
from tests.helpers import ROOT, make_model, mild_design

VIGNETTES = ROOT / "vignettes"
STUDIES = VIGNETTES / "studies"
PAGES = [ROOT / "README.rst", *sorted((VIGNETTES / "manual").rglob("*.rst"))]


def run_examples(tests):
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed = sum(runner.run(test, out=report.append).failed for test in tests)
    assert not failed, "".join(report)


def public_objects():
    """Each exported name, and each public member of its classes and of what they return."""
    fit, weighting = (make_model(kind, mild_design()).fit() for kind in ("dr", "ipw"))
    exported = [getattr(m, name) for m in (sf, sf.simulation) for name in m.__all__]
    returned = [weighting, fit.summary(), sf.compare(fit), fit.overlap(), fit.trial_size(1)]
    survival = sf.simulation.censored_scenario().design(seed=0)
    censored = sf.IPW(survival, outcome="Surv(time, status) ~ s", propensity=0.5, horizon=3).fit()
    returned += [censored.curve([2]), censored.nuisance["event"]["treated"]]
    returned += [
        fit.subgroups("x1 > 0"),
        sf.pool([fit, make_model("dr", mild_design(seed=1)).fit()]),
        sf.borrow(fit, fit),
        mild_design().baseline_table(),
    ]
    for owner in [*exported, *map(type, [*returned, fit.test_direct_effect()])]:
        if not inspect.ismodule(owner):
            yield owner
        for name, member in inspect.getmembers(owner) if inspect.isclass(owner) else ():
            ours = inspect.isfunction(member) or inspect.ismethod(member)
            if not name.startswith("_") and (
                ours or isinstance(member, property | cached_property)
            ):
                yield member


@pytest.mark.slow
def test_every_public_name_is_documented_and_each_example_runs_alone():
    texts = {inspect.getdoc(member): member for member in public_objects()}
    assert [member for text, member in texts.items() if not text] == []
    for text, member in texts.items():
        if inspect.isfunction(member) or inspect.ismethod(member):
            signature = inspect.signature(member)
            described = " ".join(re.findall(r"^\S.*", text.partition("Parameters\n---")[2], re.M))
            assert set(signature.parameters) - {"self"} <= set(re.findall(r"\w+", described)), (
                member
            )
            assert "Returns\n---" in text or signature.return_annotation in (None, "None"), member
    parser, texts = doctest.DocTestParser(), texts | {sf.__doc__: sf}
    run_examples(parser.get_doctest(t, {}, repr(m), None, 0) for t, m in texts.items())


def test_no_public_signature_shows_a_type_variable():
    """`help` would print a type variable as `+Name` or `~Name`, which tells a user nothing."""
    for member in public_objects():
        function = member.__init__ if inspect.isclass(member) else member
        if inspect.isfunction(function) or inspect.ismethod(function):
            assert not re.search(r"[+~][A-Z]", str(inspect.signature(function))), member


def test_each_documented_attribute_has_a_line_of_its_own():
    """Sphinx reads "a, b : int" in a list of attributes as one attribute, b, of the type "a,"."""
    for path in (ROOT / "surrofuse").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                after_heading = (ast.get_docstring(node) or "").partition("Attributes\n---")[2]
                section = after_heading.partition("\n---")[0]
                assert not re.findall(r"^\w+(?:, \w+)+(?: :.*)?$", section, re.M), node.name


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    docutils.core.publish_doctree(text, settings_overrides={"halt_level": 2})
    for target in re.findall(r"<([^<>\s]+)>`_", text):
        assert (page.parent / target).exists(), target
    for function, target in re.findall(r"`(\w+) <([^<>\s]+\.py)>`_", text):
        assert f"def {function}(" in (page.parent / target).read_text("utf-8")
    run_examples([doctest.DocTestParser().get_doctest(text, {}, page.name, None, 0)])


def test_the_long_tables_match_the_results():
    for path, text in runpy.run_path(str(STUDIES / "manual_tables.py"))["pages"]():
        assert path.read_text("utf-8") == text


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(VIGNETTES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    def outputs(notebook):
        return [output for cell in notebook.cells for output in cell.get("outputs", [])]

    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": VIGNETTES}}).execute()
    assert not [output for output in outputs(notebook) if "surrofuse" in output.get("text", "")]


def script(name, *arguments):
    command = [sys.executable, STUDIES / name, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_the_site_builds_with_every_public_name_and_no_dead_link(tmp_path):
    site = tmp_path / "site"
    run = script("build_site.py", "--output", site)
    assert run.returncode == 0, run.stderr
    pages = {path: path.read_text("utf-8") for path in site.rglob("*.html")}
    reference = "".join(text for path, text in pages.items() if path.parent.name == "api")
    documented = set(re.findall(r'id="surrofuse[\w.]*\.(\w+)"', reference))
    functions = (getattr(m, "fget", getattr(m, "func", m)) for m in public_objects())
    assert {function.__name__ for function in functions} <= documented
    assert "<mfrac>" in pages[site / "manual" / "theory" / "estimators.html"]
    for path, text in pages.items():
        for target in re.findall(r'<a [^>]*href="([^"#:]+)["#]', text):
            assert (path.parent / target).exists(), (path, target)


def test_the_readme_shows_the_first_analysis(capsys):
    runpy.run_path(str(STUDIES / "first_analysis.py"))
    examples = doctest.DocTestParser().get_examples(PAGES[0].read_text("utf-8"))
    shown = "".join(example.want for example in examples)
    assert "rho*B1'I^-1*B1" in shown
    assert "Doubly robust" in shown
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, capsys.readouterr().out, flags)


@pytest.mark.parametrize("case", [1, 2, 5])
def test_the_script_without_the_package_gives_its_numbers(case):
    by_hand = runpy.run_path(str(STUDIES / "by_hand.py"), run_name="__main__")
    design = sf.simulation.paper_case(case).design(seed=0)
    model = {"outcome": "y ~ x1 + x2 + s", "propensity": "t ~ x1 + x2"}
    for name, estimator in (("ipw", sf.IPW), ("doubly_robust", sf.DoublyRobust)):
        fit = estimator(design, **model).fit("plugin")
        expected = fit.params["ate"], fit.bse["ate"]
        np.testing.assert_allclose(by_hand[name](design.data), expected, rtol=1e-8)
    expected = sf.TMLE(design, **model).fit().params["ate"]
    assert by_hand["tmle"](design.data) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_star():
    star = runpy.run_path(str(STUDIES / "star.py"))
    pupils = star["load"]()
    table = star["estimates"](pupils, seed=1)
    assert len(pupils) == 2820
    assert table.loc["Experiment, all pupils"].round(2).tolist() == [6.94, 1.53]
    z = (table["estimate"] - 6.94) / table["se"]
    assert z["Naive, observational half"] > 3
    assert z[["IPW, constant e", "IPW, estimated e", "Doubly robust", "TMLE"]].abs().max() < 2


@pytest.mark.slow
def test_a_slice_of_the_papers_tables(tmp_path):
    output = tmp_path / "table.csv"
    options = ["--output", output, "--n-rct", 100, "--n-rep-boot", 4, "--n-jobs", 1]
    assert script("paper_tables.py", *options, "--cases", 1).returncode == 0
    pd.read_csv(output).assign(ese_boot=-1).to_csv(output, index=False)
    run = script("paper_tables.py", *options, "--cases", 1, 7)
    assert "within 10% of the paper's in 8 of 8 rows" in run.stdout, run.stderr

    table, keys = pd.read_csv(output), ["case", "estimator", "n_rct"]
    assert (table["ese_boot"] == -1).tolist() == [True] * 4 + [False] * 4  # it resumed
    committed = table[keys].merge(pd.read_csv(STUDIES / "results" / "paper_tables.csv"))
    np.testing.assert_allclose(table[["sd", "cp95"]], committed[["sd", "cp95"]], rtol=0.01)
    assert "other settings" in script("paper_tables.py", *options, "--n-rep", 10).stderr
