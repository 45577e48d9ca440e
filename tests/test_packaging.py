import inspect
import re

import pytest

import gpflow_select

from .cases import ROOT, run_python

IMPORT = """
import sys, warnings, gpflow, numpy, tensorflow as tf, threadpoolctl
def settings():
    threads = [each["num_threads"] for each in threadpoolctl.threadpool_info()]
    return (gpflow.config.config(), list(warnings.filters), numpy.geterr(), threads,
            tf.config.functions_run_eagerly(), numpy.random.get_state()[1].tolist())
before, loaded = settings(), set(sys.modules)
import gpflow_select
assert settings() == before
print(*{name.split(".")[0] for name in set(sys.modules) - loaded})
"""


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_no_optional_library():
    loaded = set(run_python("-c", IMPORT).split())
    assert "gpflow_select" in loaded
    assert not loaded & {"jax", "gpfy", "dask", "sklearn", "matplotlib", "pooch"}


def test_the_oldest_set_is_the_lower_bounds():
    found = re.findall(r"([\w-]+)(?:\[.*])?>=([\d.]+)", (ROOT / "setup.cfg").read_text())
    bounds = dict(reversed(found))  # The first counts. An extra may then ask for more.
    pins = dict(re.findall(r"([\w-]+)==([\d.]+)", (ROOT / ".ci" / "oldest.txt").read_text()))
    del pins["distributed"]
    assert [name for name, pin in pins.items() if not pin.startswith(bounds[name])] == []


def test_the_source_of_every_public_name_can_be_shown():
    for name in gpflow_select.__all__:
        assert f" {name}" in inspect.getsource(getattr(gpflow_select, name))
