"""How examples/compare_gpfy.py reads a user's file."""

import csv
import sys

import numpy as np
import pandas as pd
import pytest

from .cases import ROOT, assert_close, make_data

TABLE = pd.DataFrame(np.hstack(make_data(30)).round(4), columns=["a", "b", "y"])
UNNAMED = TABLE.set_axis(range(3), axis=1)


def table_read_from(text, arguments, monkeypatch, tmp_path):
    """Runs the script up to its split of the rows, and returns what it would split."""
    (tmp_path / "rows.csv").write_text(text)
    monkeypatch.setattr(sys, "argv", ["compare_gpfy.py", str(tmp_path / "rows.csv"), *arguments])
    source = (ROOT / "examples" / "compare_gpfy.py").read_text().split("\nfigure, (losses")[0]
    exec(source, names := {})
    return names["read_table"](names["arguments"])


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        (TABLE.to_csv(), []),
        (TABLE.to_csv(quoting=csv.QUOTE_NONNUMERIC, sep=";"), []),
        (UNNAMED.to_csv(), []),
        (UNNAMED.to_csv(index=False), []),
        (TABLE.to_csv(index=False, header=False, quoting=csv.QUOTE_ALL), []),
        (TABLE.to_csv(index=False, header=False, sep=" "), []),
        (TABLE[["a", "y", "b"]].to_csv(index=False), ["--target", "y"]),
        (TABLE.to_csv(index_label="id"), ["--inputs", "a", "b"]),
    ],
    ids=["index", "R", "counts and index", "counts", "quoted", "spaces", "target", "inputs"],
)
def test_compare_gpfy_reads_ordinary_files(text, arguments, monkeypatch, tmp_path, capsys):
    assert_close(table_read_from(text, arguments, monkeypatch, tmp_path), TABLE.to_numpy(), 1e-12)
    assert "30 rows, 2 inputs, and the target" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE.assign(y="").to_csv(index=False), "line 2 has '' in column 'y'"),
        (TABLE.assign(y="").to_csv(index=False, header=False), "line 1 has '' in column '3'"),
        (TABLE.to_csv(index=False) + "\n1,#N/A,3\n", "line 33 has '#N/A' in column 'b'"),
        (TABLE.to_csv(index=False, sep=";", decimal=","), "decimal points"),
        (TABLE.to_csv(header=False), "may only count the rows"),
        ("1,two,3\n" + TABLE.to_csv(index=False, header=False), "line 1 mixes"),
        ("", "Cannot use"),
    ],
    ids=["no target", "unnamed", "missing", "commas", "bare index", "mixed", "empty"],
)
def test_compare_gpfy_refuses_what_is_ambiguous(text, cause, monkeypatch, tmp_path, capsys):
    with pytest.raises(SystemExit):
        table_read_from(text, [], monkeypatch, tmp_path)
    assert cause in capsys.readouterr().err
