"""Rows stay with their rows, and columns with their names, in every source and entry point."""

import dask.array
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow.kernels import Matern52

import gpflow_select as gs

from ..cases import assert_close, make_data

X, Y = make_data(400, 2, 2)
FRAME = pd.DataFrame(np.c_[X, Y], columns=["speed", "load", "heat", "wear"])
INPUTS, TARGETS = ["speed", "load"], ["heat", "wear"]


def build(data):
    return gs.Selector(gs.HilbertSpace(bounds=(-2, 2)), 12, "in_between").build(
        data, Matern52(lengthscales=[1.0, 3.0])
    )


def merged():
    keyed = FRAME.assign(key=range(400))
    return dd.from_pandas(keyed[["key", *INPUTS]], 4).merge(
        dd.from_pandas(keyed[["key", *TARGETS]], 3), on="key"
    )


@pytest.mark.parametrize(
    "make",
    [
        merged,
        lambda: merged().shuffle("load"),
        lambda: dd.from_pandas(FRAME, 3).map_partitions(
            lambda part: part.sample(frac=1).reset_index(drop=True)
        ),
    ],
    ids=["merge", "shuffle", "a new order on each run"],
)
def test_a_dask_frame_keeps_x_with_its_y(make):
    frame = make()
    assert_close(build((frame[INPUTS], frame[TARGETS])).elbo(), build((X, Y)).elbo())


def test_dask_parts_that_cannot_be_paired_are_refused():
    frame = merged()
    for data in (frame[INPUTS], Y), (frame[INPUTS].to_dask_array(), frame[TARGETS].to_dask_array()):
        with pytest.raises(ValueError, match="cannot be paired"):
            build(data)
    with pytest.raises(ValueError, match="different orders"):
        build((dd.from_pandas(FRAME[INPUTS], 1), FRAME[TARGETS][::-1]))


def test_dask_parts_are_paired_by_position_whatever_their_blocks():
    data = dd.from_pandas(FRAME[INPUTS], 7), dd.from_pandas(FRAME[TARGETS], 3)
    for each in data, (data[0], FRAME[TARGETS]), (X.tolist(), dask.array.from_array(Y, (33, 1))):
        assert_close(build(each).elbo(), build((X, Y)).elbo())


def test_a_stream_that_pairs_its_rows_anew_on_each_pass_is_refused():
    parts = (tf.data.Dataset.from_tensor_slices(each).shuffle(400) for each in (X, Y))
    with pytest.raises(ValueError, match="differ from one pass to the next"):
        build(tf.data.Dataset.zip(*parts).batch(100))


def test_pandas_rows_in_two_orders_are_refused():
    with pytest.raises(ValueError, match="To pair them by position"):
        build((FRAME[INPUTS], FRAME[TARGETS][::-1]))


def test_columns_are_matched_by_name_at_every_entry_point():
    named, turned = (FRAME[INPUTS], FRAME[TARGETS]), (FRAME[INPUTS[::-1]], FRAME[TARGETS[::-1]])
    model, plain = build(named), build((X, Y))
    for ours in model, gs.Selector(gs.HilbertSpace(bounds=(-2, 2)), 12, "in_between").swap(model):
        assert_close(ours.predict_y(turned[0]), plain.predict_y(X))
    assert_close(model.posterior().predict_f(turned[0]), plain.predict_f(X))
    assert_close(model.predict_log_density(turned), plain.predict_log_density((X, Y)))
    model.data = turned
    for more in turned, tuple(dd.from_pandas(each, 2) for each in turned):
        model.add_data(more), plain.add_data((X, Y))
        assert_close(model.elbo(), plain.elbo())
    with pytest.raises(ValueError, match=r"columns \['speed', 'heat'\].*same columns"):
        model.predict_f(FRAME[["speed", "heat"]])


def test_a_masked_value_is_never_read():
    masked = np.ma.masked_array(Y, np.arange(800).reshape(400, 2) == 35)
    for data in (
        (X, list(masked)),
        (X, dask.array.from_array(masked, 100)),
        (dask.array.from_array(X, 70), masked),
    ):
        with pytest.raises(ValueError, match="masked value or NaN at row 17, column 1"):
            build(data)
    with pytest.raises(ValueError, match="masked"):
        build((X, Y)).predict_f(masked[None])


def test_dates_are_refused_since_their_unit_is_the_users_to_choose():
    days = pd.date_range("2020-01-01", periods=400)
    for dates in FRAME[INPUTS].assign(load=days), np.c_[days, days]:
        with pytest.raises(ValueError, match="not numeric"):
            build((dates, Y))


def test_a_dataset_must_end_and_have_batches():
    rows = tf.data.Dataset.from_tensor_slices((X, Y))
    endless = rows.repeat().filter(lambda x, y: x[0] > -9)
    for dataset, message in (
        (endless.batch(9), "never ends"),
        (rows.shuffle(9), "single rows"),
        (rows.batch(9).unbatch(), "single rows"),
    ):
        with pytest.raises(ValueError, match=message):
            build(dataset)
    assert build(endless.take(400).batch(99)).num_data == 400
    flat = tf.data.Dataset.from_tensor_slices((X[:, 0], Y[:, 0])).batch(4, drop_remainder=True)
    assert gs.Selector(None, 4, "no_data").build(flat, Matern52()).num_data == 400
