import functools
import hashlib
import http.server
import importlib
import re
import threading

import numpy as np
import pandas as pd
import pytest

from benchmarks import cells, datasets, phases
from benchmarks.paper.claims import compare_pairs
from benchmarks.paper.summary import summarise
from benchmarks.paper.toys import selection_grid_nll
from benchmarks.problems import tables
from benchmarks.protocol import split
from benchmarks.sweep import read_records

from .cases import ROOT, run_python

TABLE = b"a b y\n1 2 3\n4 5 6\n\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves a table on loopback, as the data set "toy"."""
    (tmp_path / "toy").write_bytes(TABLE)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/toy"
        monkeypatch.setitem(
            datasets.REMOTES, "toy", datasets.Remote(url, hashlib.sha256(TABLE).hexdigest(), 1)
        )
        monkeypatch.setenv(datasets.CACHE_VARIABLE, str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


def test_a_download_is_cached_and_offline_the_error_says_what_to_do(server):
    assert datasets.load("toy")[0].tolist() == [[1, 2], [4, 5]]
    server.shutdown()
    server.server_close()
    assert datasets.load("toy")[1].tolist() == [[3], [6]]
    datasets.cache_path("toy").write_bytes(b"damaged")
    with pytest.raises(ConnectionError, match=r"offline.*GPFLOW_SELECT_DATA"):
        datasets.load("toy")


def test_a_download_with_the_wrong_checksum_is_not_kept(server, tmp_path):
    (tmp_path / "toy").write_bytes(TABLE + b"7 8 9\n")
    with pytest.raises(ValueError, match="checksum"):
        datasets.load("toy")
    assert not datasets.cache_path("toy").exists()


@pytest.mark.parametrize(
    ("name", "shape"),
    {
        "yacht": (308, 6),
        "energy": (768, 8),
        "concrete": (1030, 8),
        "airfoil": (1503, 5),
        "power": (9568, 4),
        "kin8nm": (8192, 8),
    }.items(),
)
def test_each_set_has_the_papers_shape(dataset, name, shape):
    assert dataset(name)[0].shape == shape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "expected"),
    [("truncation", 0.178), ("no_data", 0.136), ("no_prior", 0.173), ("in_between", 0.119)],
)
def test_figure_one_matches_an_independent_implementation(dataset, criterion, expected):
    dataset("power")
    assert selection_grid_nll(criterion) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("name", tables.PROBLEMS)
def test_each_unseen_problem_is_repeatable_and_can_be_standardised(name):
    X, Y = tables.load(name)
    assert np.allclose(Y, tables.load(name)[1]) and Y.shape == (len(X), 1)
    assert np.isfinite(np.hstack(split(X, Y, 0)[0])).all()


def test_a_failed_fit_is_recorded_and_counted(dataset):
    dataset("yacht")
    record = cells.run(cells.Cell("yacht", "vff/no_data", 4096, 0))
    assert "exceeds" in record["failed"]
    assert summarise([record])[["fits", "failed", "nll"]].values.tolist() == [[1, 1, float("inf")]]


def test_two_methods_are_compared_only_on_the_splits_that_both_ran():
    def records(method, nlls):
        rest = {"failed": None, "rmse": 1.0, "seconds": 1.0, "iterations": 1}
        return [
            cells.Cell("toy", method, 16, seed)._asdict() | rest | {"nll": nll}
            for seed, nll in enumerate(nlls)
        ]

    ours, rival = records("hsgp/evidence", [0.0, 5.0, 5.0]), records(cells.RIVALS[1], [1.0])
    row = compare_pairs(ours + rival).squeeze()
    assert (row["ahead"], row["behind"], row["mean gap"]) == (1, 0, -1.0)


def test_phase_truncation_is_given_its_better_degree_and_timed_at_that_one():
    degree_4, degree_8 = phases.THEIRS
    failed = np.nan
    nlls_and_seconds = {
        degree_4: ([0.1, failed, failed], 2.0),
        degree_8: ([0.5, 0.6, 0.7], 6.0),
        phases.OURS: ([0.3, 0.4, failed], 2.0),
    }
    records = [
        {"dataset": "toy", "budget": 16, "method": f"ntk/{method}", "nll": nll}
        | {"seconds": seconds, "compilation": seconds / 4}
        for method, (nlls, seconds) in nlls_and_seconds.items()
        for nll in nlls
    ]
    assert phases.summary(pd.DataFrame(records)).squeeze().to_dict() == {
        "nll, ours": 0.4,
        "nll, theirs": 0.6,
        "seconds, ours": 1.5,
        "seconds, theirs": 4.5,
        "compilation, ours": 0.5,
        "compilation, theirs": 1.5,
    }


@pytest.mark.slow
def test_both_sides_get_as_many_live_functions_and_have_their_compilation_timed():
    pytest.importorskip("gpfy")
    methods = phases.OURS, phases.THEIRS[1]
    ours, theirs = (cells.run(cells.Cell("borehole", f"vish/{each}", 16, 0)) for each in methods)
    assert ours["num_inducing"] == theirs["num_inducing"] in range(14, 19)
    assert 0 <= ours["compilation"] < ours["seconds"]
    assert 0 < theirs["compilation"] < theirs["seconds"]


@pytest.mark.slow
def test_the_quick_sweep_runs_every_method_and_resumes(dataset, tmp_path):
    pytest.importorskip("gpfy")
    dataset("yacht"), dataset("power")
    path = tmp_path / "records.jsonl"
    # One finished cell, which must not run again, and one that an interruption cut short.
    done = cells.run(cells.Cell("yacht", "hsgp/no_data", 16, 0)) | {"seconds": 1234.0}
    path.write_text(pd.Series(done).to_json() + '\n{"dataset": "yac')
    assert "19 fits, 0 failed" in run_python(
        "-m", "benchmarks.paper", "--quick", "--workers", 1, "--output", tmp_path
    )
    records = {cell.method: record for cell, record in read_records(path).items()}
    assert set(records) == set(cells.METHODS)
    for family, reachable in (("vff", 18), ("vish", 8)):
        for criterion in ("truncation", "no_data_matched"):
            assert records[f"{family}/{criterion}"]["num_inducing"] == reachable
    assert pd.read_csv(tmp_path / "summary.csv").seconds.max() == 1234.0
    assert len(list(tmp_path.glob("*.png"))) == 8


def test_a_tilde_in_the_caches_path_is_the_home_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv(datasets.CACHE_VARIABLE, "~/sets")
    assert datasets.cache_path("yacht") == tmp_path / "sets" / "yacht.txt"


def test_the_manuals_commands_name_parts_that_exist():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    commands = re.findall(r"benchmarks\.(\w+) ([a-z ]+)`", manual)
    assert len(commands) > 5
    for name, parts in commands:
        names = vars(importlib.import_module(f"benchmarks.{name}"))
        assert set(parts.split()) <= set(names.get("PARTS") or names["TABLES"]), name
