import itertools

from .table import PAIRWISE, Row


def test_each_pair_of_choices_meets():
    columns = dict(zip(Row._fields, zip(*PAIRWISE, strict=True), strict=True))
    for first, second in itertools.combinations(columns, 2):
        wanted = set(itertools.product(columns[first], columns[second]))
        if (first, second) == ("structure", "has_missing"):  # A lone output cannot be missing.
            wanted -= {("plain", True), ("sum", True)}
        assert set(zip(columns[first], columns[second], strict=True)) == wanted
