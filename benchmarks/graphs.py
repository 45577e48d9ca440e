"""
What each form of the default costs as a graph and as an export, and what one eager row costs.

Each figure is beside the last release's, or beside stock SGPR's on as many points.
"""

import tempfile
import warnings

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf

import gpflow_select as gs

from .protocol import Rows, matern
from .releases import LAST, run_on
from .timing import rough_map, seconds

ANY_ROWS = [tf.TensorSpec([None, 2], tf.float64)]
FORMS = {"points": 4000, "exact": 2000, "neighbours": 8000}
"""The number of rows that each form is fitted to."""


def rows_for(form: str) -> Rows:
    """Returns rows that call for this form, with more noise on one side for a local scale."""
    X, Y = rough_map(FORMS[form], 1)
    rng = np.random.default_rng(0)
    if form == "points":
        Y = np.sin(3 * X[:, :1]) * X[:, 1:] + 0.05 * rng.normal(size=Y.shape)
    return X, Y + 0.6 * (X[:, :1] > 0.3) * rng.normal(size=Y.shape)


def num_operations(function: tf.types.experimental.ConcreteFunction) -> int:
    graph = function.graph.as_graph_def()
    return len(graph.node) + sum(len(each.node_def) for each in graph.library.function)


def load_and_call(folder: str, X: tf.Tensor) -> None:
    loaded = tf.saved_model.load(folder)
    loaded.predict(X)


def of_form(form: str) -> dict[str, float]:
    model = gs.Selector(gs.Hybrid(None)).fit(rows_for(form), matern(2))
    expected = {"points": 0, "exact": FORMS["exact"], "neighbours": 128}[form]
    if model.num_neighbours != expected or not model.has_local_scale:
        raise RuntimeError(f"These rows no longer give the form {form} with a local scale.")
    X = tf.constant(rough_map(1000, 2)[0])

    def of_mean(X: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            tape.watch(X)
            mean, _ = model.predict_f(X)
        return tape.gradient(mean, X)

    model.predict = tf.function(model.predict_f, input_signature=ANY_ROWS)
    figures = {
        "first prediction, s": seconds(lambda: model.predict(X[:3])),
        "operations": num_operations(model.predict.get_concrete_function()),
        "1,000 rows compiled, ms": 1e3 * seconds(lambda: model.predict(X), 3),
        "first gradient, s": seconds(lambda: tf.function(of_mean, ANY_ROWS)(X[:3])),
    }
    with tempfile.TemporaryDirectory() as folder:
        tf.saved_model.save(model, folder)
        figures["loading, s"] = seconds(lambda: load_and_call(folder, X[:1]))
    return figures


def one_eager_row(num_rows: int) -> dict[str, float]:
    """Returns stock SGPR's time over ours, for `predict_y` at one row."""
    data = rough_map(num_rows, 1)
    row = data[0][:1] / 2
    figures = {}
    for name, selector in (
        ("HilbertSpace", gs.Selector(gs.HilbertSpace(), 128)),
        ("default", gs.Selector()),
    ):
        ours = selector.fit(data, matern(2))
        stock = gpflow.models.SGPR(data, matern(2), data[0][: ours.inducing_variable.num_inducing])
        times = [seconds(lambda m=model: m.predict_y(row), 51) for model in (stock, ours)]
        figures[name] = times[0] / times[1]
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = {
        (form, name): run_on(commit, of_form, form)
        for form in FORMS
        for name, commit in (("last release", LAST), ("now", None))
    }
    print(pd.DataFrame(found).T.to_markdown(floatfmt=".2f"))
    print(
        pd.DataFrame({n: one_eager_row(n) for n in (300, 2000, 20_000)}).to_markdown(floatfmt=".1f")
    )
