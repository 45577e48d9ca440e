"""What a prediction costs in a server, eagerly and from a SavedModel, in one run."""

import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import tensorflow as tf

import gpflow_select as gs

from .graphs import load_and_call
from .protocol import matern
from .timing import rough_map, seconds

NUM_ROWS = 20_000
MODELS = {
    "HilbertSpace, M = 256": gs.Selector(gs.HilbertSpace(), 256),
    "the default, with neighbours": gs.Selector(),
}


def measure(selector: gs.Selector) -> dict[str, float]:
    model = selector.fit(rough_map(NUM_ROWS, 1), matern(2))
    batch = tf.constant(rough_map(1000, 2)[0])
    row = batch[:1]
    posterior = model.posterior()
    rows = tf.TensorSpec([None, 2], tf.float64)
    model.predict = tf.function(model.predict_y, input_signature=[rows])
    model.predict_cached = tf.function(posterior.predict_f, input_signature=[rows])
    model.cached = posterior
    with tempfile.TemporaryDirectory() as folder:
        tf.saved_model.save(model, folder)
        size = sum(each.stat().st_size for each in Path(folder).rglob("*") if each.is_file())
        loading = seconds(lambda: load_and_call(folder, row))
        loaded = tf.saved_model.load(folder)

    def calls_a_second(num_threads: int) -> float:
        with ThreadPoolExecutor(num_threads) as pool:
            return 200 / seconds(lambda: list(pool.map(loaded.predict, [row] * 200)))

    return {
        "the folder, MB": size / 1e6,
        "loading and the first call, s": loading,
        "one row, eagerly, ms": 1e3 * seconds(lambda: model.predict_y(row), 101),
        "one row, loaded, ms": 1e3 * seconds(lambda: loaded.predict(row), 101),
        "one row, loaded posterior, ms": 1e3 * seconds(lambda: loaded.predict_cached(row), 101),
        "1,000 scattered rows, loaded, ms": 1e3 * seconds(lambda: loaded.predict(batch), 5),
        "two threads' rate over one's": calls_a_second(2) / calls_a_second(1),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame({name: measure(selector) for name, selector in MODELS.items()})
    print(table.to_markdown(floatfmt=".2f"))
