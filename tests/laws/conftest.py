from .table import ROWS, Row


def pytest_collection_modifyitems(items):
    """Puts each row's laws together, so that they run in one process and share its fit."""
    rows = [getattr(item, "callspec", None) and item.callspec.params.get("row") for item in items]
    places = [place for place, row in enumerate(rows) if isinstance(row, Row)]
    ordered = [items[place] for place in sorted(places, key=lambda place: ROWS.index(rows[place]))]
    for place, item in zip(places, ordered, strict=True):
        items[place] = item
