import os
import re
import shutil
import subprocess
import sys
import venv
import zipfile

import pytest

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

QUICK = "tests/support", "tests/default/test_objective.py", "tests/selection/test_criteria.py"

FIT = """
import importlib.util, sys, gpflow, numpy as np, gpflow_select as gs
assert "site-packages" in gs.__file__ and not importlib.util.find_spec("jax")
X = np.linspace(-2, 2, 200)[:, None]
Y = np.sin(3 * X) + 0.1 * np.random.default_rng(0).normal(size=X.shape)
model = gs.Selector(gs.HilbertSpace(), 16).fit((X, Y), gpflow.kernels.Matern52())
print(np.abs(model.predict_f(X)[0] - np.sin(3 * X)).mean())
"""


def test_importing_changes_no_setting_and_loads_no_optional_library():
    loaded = set(run_python("-c", IMPORT).split())
    assert "gpflow_select" in loaded
    assert not loaded & {"jax", "gpfy", "dask", "sklearn", "matplotlib", "pooch"}


@pytest.mark.skipif(
    not os.environ.get("GPFLOW_SELECT_TEST_INSTALL"),
    reason="installs TensorFlow again; set GPFLOW_SELECT_TEST_INSTALL=1",
)
def test_a_fit_runs_when_installed_without_extras_from_a_wheel_and_from_git_on_the_oldest_set(
    tmp_path,
):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "clone"], check=True)
    run_python("-m", "build", "--wheel", "--outdir", tmp_path, tmp_path / "clone")
    (wheel,) = tmp_path.glob("*.whl")
    assert "gpflow_select/py.typed" in zipfile.ZipFile(wheel).namelist()

    venv.create(tmp_path / "env", with_pip=True)
    outside = {"cwd": tmp_path, "python": tmp_path / "env" / "bin" / "python"}
    # The oldest set has no wheels for Python 3.12.
    oldest = ["--constraint", ROOT / ".ci" / "oldest.txt"] * (sys.version_info < (3, 12))
    install = "-m", "pip", "install", "--quiet", "--no-compile", *oldest
    for requirement in (wheel, f"git+{(tmp_path / 'clone').as_uri()}"):
        run_python(*install, requirement, **outside)
        assert float(run_python("-I", "-c", FIT, **outside)) < 0.05
        run_python("-m", "pip", "uninstall", "--yes", "gpflow_select", **outside)

    run_python(*install, "pytest", "hypothesis", **outside)
    run_python("-m", "pytest", *QUICK, cwd=tmp_path / "clone", python=outside["python"])
    shutil.rmtree(tmp_path / "env")


def test_the_oldest_set_is_the_lower_bounds():
    bounds = dict(re.findall(r"([\w-]+)(?:\[.*])?>=([\d.]+)", (ROOT / "setup.cfg").read_text()))
    pins = dict(re.findall(r"([\w-]+)==([\d.]+)", (ROOT / ".ci" / "oldest.txt").read_text()))
    del pins["distributed"]
    assert [name for name, pin in pins.items() if not pin.startswith(bounds[name])] == []
