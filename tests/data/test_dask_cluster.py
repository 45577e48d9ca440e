"""A real cluster of two worker processes on loopback."""

import functools
import os

import dask.array
import gpflow
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpflow_select as gs

from ..cases import CASES, HYBRID, assert_close, index_set, make_data, stock_twin


def log_reader(folder, doomed_read, block):
    """Notes which process reads a block, and kills the one that makes the doomed read."""
    with open(folder / "readers", "a") as file:
        file.write(f"{os.getpid()}\n")
    if len((folder / "readers").read_text().split()) >= doomed_read:
        try:
            (folder / "killed").touch(exist_ok=False)
        except FileExistsError:
            return block
        os._exit(1)
    return block


@pytest.mark.slow
def test_sums_run_on_the_workers_and_survive_losing_one(tmp_path, override):
    data = make_data(2000)

    def source(doomed_read=np.inf):
        X, Y = (dask.array.from_array(part, (200, -1)) for part in data)
        read = functools.partial(log_reader, tmp_path, doomed_read)
        return X.map_blocks(read, meta=data[0][:0]), Y

    def readers():
        return (tmp_path / "readers").read_text().split()

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        for case in CASES.values():
            expected = case.build(data)
            # The last family loses a worker half-way through its second pass.
            model = case.build(source(len(readers()) + 15 if case.name == "spherical" else np.inf))
            assert index_set(model.inducing_variable) == index_set(expected.inducing_variable)
            assert_close(model.elbo(), expected.elbo(), 1e-10)
        assert (tmp_path / "killed").exists()

        # So that the searches, too, go back to the workers.
        override("_SEARCH_ROWS", 500)
        override("WORKING_ROWS", 500)
        for case, size in (CASES["hilbert"], 12), (HYBRID, 80):
            model = case.selector(size, "evidence").fit(source(), case.kernel(2))
            assert_close(model.elbo(), stock_twin(model, data).elbo(), 1e-6)
        assert 0 < len(model.inducing_variable.Z) < 80
        with pytest.raises(ValueError, match=r"batch 0.*NaN"):
            model.add_data((source()[0][:200] * np.nan, data[1][:200]))
        with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
            selector = gs.Selector(gs.Hybrid(None, neighbours=5), 6)
            ours, expected = (
                selector.fit(each, gpflow.kernels.Cosine() + gpflow.kernels.RBF())
                for each in (source(), data)
            )
            assert_close(ours.predict_y(data[0][:5]), expected.predict_y(data[0][:5]), 1e-3)
    assert len(set(readers())) >= 2 and str(os.getpid()) not in readers()
