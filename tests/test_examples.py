"""The examples, and the code in the README and the docs."""

import contextlib
import io
import re
import runpy
import sys

import numpy as np
import pytest

import gpflow_select as gs

from .cases import ROOT, make_data, run_python


def printed_numbers(name, monkeypatch, *arguments):
    """The first decimal number on each line that has one."""
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return [float(each) for each in re.findall(r"^.*? (-?\d+\.\d+)", output.getvalue(), re.M)]


@pytest.mark.slow
def test_quickstart(monkeypatch, tmp_path):
    first, selected, points, default = printed_numbers(
        "quickstart.py", monkeypatch, tmp_path / "fit.png"
    )
    assert selected < first / 2 and default < min(points / 2, 1.0)
    assert (tmp_path / "fit.png").exists()


@pytest.mark.slow
def test_births(monkeypatch, tmp_path, dataset):
    dataset("births")
    residual, *terms = printed_numbers("births.py", monkeypatch, tmp_path / "terms.png")
    trend, year, dates, week = terms
    assert residual < 300 < min(trend, week) and min(year, dates) > 150


@pytest.mark.slow
def test_co2_forecast(monkeypatch, tmp_path):
    period, error = printed_numbers("co2_forecast.py", monkeypatch, tmp_path / "fit.png")
    assert period == pytest.approx(1, abs=0.002) and error < 1.5


@pytest.mark.slow
def test_trieste(monkeypatch):
    reason = "Trieste needs an older TensorFlow, so .ci/oldest runs this test."
    pytest.importorskip("trieste.acquisition", reason=reason)
    before, after, least = printed_numbers("trieste_optimisation.py", monkeypatch)[-3:]
    assert least <= after < before - 0.1


@pytest.mark.slow
def test_likelihoods(monkeypatch, tmp_path):
    errors = printed_numbers("likelihoods.py", monkeypatch, tmp_path / "fit.png")
    assert len(errors) == 4 and max(errors) < 0.3


@pytest.mark.slow
def test_swap_into_sgpr(monkeypatch):
    before, after = printed_numbers("swap_into_sgpr.py", monkeypatch)
    assert after < before - 0.3


@pytest.mark.slow
def test_custom_loop(monkeypatch):
    assert printed_numbers("custom_loop.py", monkeypatch)[0] > 0.9


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.slow
def test_compare_gpfy_on_a_users_file(monkeypatch, tmp_path):
    pytest.importorskip("gpfy")
    table, figure = tmp_path / "rows.csv", tmp_path / "compared.png"
    np.savetxt(table, 100 + np.hstack(make_data(300)), delimiter=";", header="a;b;y", comments="")
    arguments = "--budgets", 16, "--figure", figure
    losses = printed_numbers("compare_gpfy.py", monkeypatch, table, *arguments)
    assert len(losses) == 3 and max(losses) < 0.5 and figure.exists()


@pytest.mark.slow
def test_default_parts(monkeypatch, tmp_path):
    losses = printed_numbers("default_parts.py", monkeypatch, tmp_path / "parts.png")
    stock, default = np.reshape(losses, (3, 2)).T
    assert np.all(default < stock - 0.3)


@pytest.mark.slow
def test_streaming(monkeypatch):
    errors = printed_numbers("streaming.py", monkeypatch)
    assert len(errors) == 2 and max(errors) < 0.01


README = ROOT / "README.md"
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text()]
WITHOUT_GPFLOW = """
import os, sys
os.chdir({!r})
sys.modules.update(gpflow=None, gpflow_select=None, tensorflow_probability=None)
"""


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES)],
    ids=lambda page: page.stem,
)
def test_each_pages_example_runs_and_holds(page, tmp_path, monkeypatch, dataset):
    if page.stem == "hsgp":
        dataset("births")
    monkeypatch.chdir(tmp_path)
    if page.stem in ("gpfy", "README"):
        pytest.importorskip("gpfy")
    code = "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    (tmp_path / "example.py").write_text(code)
    names = runpy.run_path(str(tmp_path / "example.py"))
    if page.stem == "serving":
        run_python("-c", WITHOUT_GPFLOW.format(str(tmp_path)) + code[code.index("# server.py") :])
    if page.stem == "README":
        assert names["errors"] == pytest.approx({"truncation": 0.7, "in_between": 0.14}, abs=0.02)
        assert names["swapped"].training_loss() < names["sgpr"].training_loss() - 100
        inputs, targets = names["data"]
        assert names["ours"].predict_log_density(names["data"]).numpy().mean() > 0
        for each in "theirs", "ours":  # The noise is 0.2, and the targets' deviation 0.9.
            assert np.std(names[each].predict_f(inputs)[0] - targets) < 0.35
        assert (names["mean"] - names["Y"]).numpy().std() < 0.11
    else:
        assert "assert" in code


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in gs.__all__ if f"::: gpflow_select.{name}\n" not in reference] == []


def test_the_docs_link_only_to_files_that_exist():
    for page in [README, *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_ways_through_the_code_name_only_files_that_exist():
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs" / "contributing.md").read_text())
    present = [str(each) + "/" * each.is_dir() for each in (ROOT / "gpflow_select").rglob("*")]
    ours = [each for each in paths if not (ROOT / each).exists()]
    assert len(ours) > 10
    assert [path for path in ours if not any(each.endswith("/" + path) for each in present)] == []
