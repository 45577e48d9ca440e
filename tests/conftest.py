import contextlib
import gc
import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"
# The tests run in several processes, whose idle threads would spin against one another.
os.environ["TF_NUM_INTRAOP_THREADS"] = os.environ["TF_NUM_INTEROP_THREADS"] = "1"
os.environ["OPENBLAS_THREAD_TIMEOUT"] = "4"


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


FAMILIES = ["hilbert", "fourier", "spherical"]
OTHER_FAMILIES = slow("hybrid", "phases")


def pytest_collection_finish():
    """Otherwise every full collection walks all of TensorFlow's and JAX's objects."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def graphs_of_a_module():
    """TensorFlow's registry of gradients would keep every graph that has a softplus in it."""
    from tensorflow.python.framework import ops

    yield
    registry = ops._gradient_registry._registry
    for name in [each for each in registry if each.startswith("CustomGradient-")]:
        del registry[name]
    gc.collect()


@pytest.fixture(autouse=True)
def shape_checks(request):
    """GPflow's checks are slow, so only tests of shapes have them."""
    import check_shapes

    check_shapes.set_enable_check_shapes(bool(request.node.get_closest_marker("shape_checks")))


@pytest.fixture(params=FAMILIES)
def case(request):
    from .cases import CASES

    return CASES[request.param]


@pytest.fixture(params=FAMILIES + OTHER_FAMILIES)
def any_case(request):
    from .cases import EVERY_CASE

    return EVERY_CASE[request.param]


@pytest.fixture(params=FAMILIES + OTHER_FAMILIES + slow("default", "exact", "neighbours"))
def model_case(request):
    """Every kind of SGPR that a selector makes, the default's three included."""
    from .cases import MODEL_CASES

    with MODEL_CASES[request.param].active() as case:
        yield case


@pytest.fixture
def built(model_case):
    """A test's own copy of `model_case.build(data)`."""
    from .cases import usual_model

    return usual_model(model_case, tuple)


@pytest.fixture
def override():
    """Replaces one of the package's names for the length of a test, wherever it is read."""
    from .cases import overridden

    with contextlib.ExitStack() as stack:
        yield lambda name, value: stack.enter_context(overridden(name, value))


@pytest.fixture
def data():
    from .cases import make_data

    return make_data()


@pytest.fixture
def dataset():
    """Loads a public data set. Without it the test is skipped, or in CI it fails."""
    from benchmarks import datasets

    def load(name):
        if not datasets.cache_path(name).exists():
            give_up = pytest.fail if os.environ.get("CI") else pytest.skip
            give_up(f"{name} is not cached: run `./run python -m benchmarks.datasets`")
        return datasets.load(name)

    return load
