"""The examples, and the code in the README and the docs."""

import contextlib
import io
import re
import runpy
import sys

import pytest

import gpflow_select as gs
from benchmarks import datasets

from .cases import ROOT


def printed_numbers(name, monkeypatch, *arguments):
    """The first decimal number on each line that has one."""
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return [float(each) for each in re.findall(r"^.*? (-?\d+\.\d+)", output.getvalue(), re.M)]


def test_quickstart(monkeypatch, tmp_path):
    selection, inducing_points = printed_numbers("quickstart.py", monkeypatch, tmp_path / "fit.png")
    assert selection < min(0.5, inducing_points)
    assert (tmp_path / "fit.png").exists()


def test_births(monkeypatch, tmp_path):
    if not datasets.cache_path("births").exists():
        pytest.skip("births is not cached: run `./run python -m benchmarks.datasets`")
    residual, *terms = printed_numbers("births.py", monkeypatch, tmp_path / "terms.png")
    assert len(terms) == 3 and residual < 300 < min(terms)


def test_co2_forecast(monkeypatch, tmp_path):
    period, error = printed_numbers("co2_forecast.py", monkeypatch, tmp_path / "fit.png")
    assert period == pytest.approx(1, abs=0.002) and error < 1.5


def test_likelihoods(monkeypatch, tmp_path):
    errors = printed_numbers("likelihoods.py", monkeypatch, tmp_path / "fit.png")
    assert len(errors) == 4 and max(errors) < 0.3


def test_swap_into_sgpr(monkeypatch):
    before, after = printed_numbers("swap_into_sgpr.py", monkeypatch)
    assert after < before


def test_custom_loop(monkeypatch):
    assert printed_numbers("custom_loop.py", monkeypatch)[0] > 0.9


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_compare_gpfy(monkeypatch):
    pytest.importorskip("gpfy")
    losses = printed_numbers("compare_gpfy.py", monkeypatch)
    assert len(losses) == 3 and max(losses) < 0.5


def test_streaming(monkeypatch):
    errors = printed_numbers("streaming.py", monkeypatch)
    assert len(errors) == 2 and max(errors) < 0.01


def test_the_readmes_example():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    names = {}
    exec(code, names)
    assert (names["mean"] - names["Y"]).numpy().std() < 0.11


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in gs.__all__ if f"`{name}" not in reference] == []


def test_the_docs_link_only_to_files_and_tests_that_exist():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for name in re.findall(r"`(test_\w+)`", page.read_text()):
            assert f"def {name}(" in tests, f"{page.name} names {name}"
