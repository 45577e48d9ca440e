"""One test for each private attribute that the package uses. It fails if that moves."""

import re

import gpflow
import tensorflow as tf

from gpflow_select.utilities import internals

from ..cases import ROOT


def test_hidden_attributes_are_saved_but_not_listed(tmp_path):
    module = internals.hiding("kept")()
    module.kept, module.shown = tf.Variable(1.0), tf.Variable(2.0)
    assert len(module.variables) == len(gpflow.utilities.leaf_components(module)) == 1
    assert "kept" in str(
        tf.train.list_variables(tf.train.Checkpoint(m=module).write(str(tmp_path / "c")))
    )


def test_what_checkpoints_leave_out_a_saved_model_keeps(tmp_path):
    module = tf.Module()
    module.rows = internals.LeftOutOfCheckpoints()
    module.rows.value = tf.Variable(3.0)
    assert "value" not in str(
        tf.train.list_variables(tf.train.Checkpoint(m=module).write(str(tmp_path / "c")))
    )
    tf.saved_model.save(module, str(tmp_path / "saved"))
    assert tf.saved_model.load(str(tmp_path / "saved")).rows.value == 3.0


def test_optional_attributes_follow_a_checkpoint(tmp_path):
    class Holder(internals.FollowsCheckpoints):
        def optional_names(self):
            return [name for name in "ab" if name in vars(self)]

        def blank(self, name):
            return tf.Variable(0.0)

    saved, other = Holder(), Holder()
    saved.a, other.b = tf.Variable(1.0), tf.Variable(2.0)
    path = tf.train.Checkpoint(m=saved).write(str(tmp_path / "c"))
    tf.train.Checkpoint(m=other).read(path).assert_consumed()
    assert other.optional_names() == ["a"] and other.a == 1.0


def test_tracing_for_a_saved_model_is_noticed(tmp_path):
    module = tf.Module()
    module.ask = tf.function(lambda: internals.is_saving(), input_signature=[])
    assert not module.ask()
    tf.saved_model.save(module, str(tmp_path))
    assert tf.saved_model.load(str(tmp_path)).ask()


def test_a_lone_variable_can_be_frozen():
    internals.set_trainable(variable := tf.Variable(1.0), False)
    assert not variable.trainable


def test_xla_is_noticed():
    for flag in (False, True):
        assert tf.function(lambda: internals.is_compiling_with_xla(), jit_compile=flag)() == flag


def test_users_code_has_autograph_where_ours_has_not():
    def sign(x):
        if x > 0:
            return 1
        return -1

    assert (
        tf.function(lambda x: internals.call_users(sign, x), autograph=False)(tf.constant(-2.0))
        == -1
    )


def test_a_dataset_shows_where_it_came_from_and_how():
    source = tf.data.Dataset.from_tensor_slices([1, 2])
    assert internals.upstream_of(source.batch(2)) == [source]
    kinds = {
        "TensorSlice": source,
        "Batch": source.batch(1),
        "Take": source.take(1),
        "Concatenate": source.concatenate(source),
        "Unbatch": source.batch(1).unbatch(),
    }
    assert all(name in type(dataset).__name__ for name, dataset in kinds.items())


def test_no_other_file_uses_a_private_attribute_of_tensorflows():
    private = re.compile(
        r"__internal__|_TF_MODULE|\._trainable\b|_trackable|\._inputs\(|\.python\."
    )
    users = [
        path.name
        for path in (ROOT / "gpflow_select").rglob("*.py")
        if private.search(path.read_text())
    ]
    assert users == ["internals.py"]


def test_a_tape_is_noticed():
    with tf.GradientTape():
        assert internals.is_taping()
    assert not internals.is_taping()


def test_the_sources_of_a_tapes_gradient_are_noticed():
    asked, other, seen = tf.Variable(1.0), tf.Variable(2.0), []

    @tf.custom_gradient
    def noted(x):
        return x, lambda upstream: seen.append(internals.is_asked_of_a_tape([asked])) or upstream

    with tf.GradientTape(persistent=True) as tape:
        value = noted(asked * other)
    tape.gradient(value, other), tape.gradient(value, [other, asked])
    assert seen == [False, True] and not internals.is_asked_of_a_tape([asked])


def test_an_export_is_announced_and_can_leave_out_what_a_checkpoint_keeps(tmp_path):
    class Holder(internals.SavesWithCare):
        _not_for_export = ("private",)

        def before_export(self):
            self.shown.assign(3.0)

    holder = Holder()
    holder.private, holder.shown = tf.Variable(1.0), tf.Variable(2.0)
    path = tf.train.Checkpoint(m=holder).write(str(tmp_path / "c"))
    assert "private" in str(tf.train.list_variables(path)) and holder.shown == 2.0
    tf.saved_model.save(holder, str(tmp_path / "saved"))
    loaded = tf.saved_model.load(str(tmp_path / "saved"))
    assert loaded.shown == 3.0 and not hasattr(loaded, "private")


def test_a_state_variable_can_be_made_during_any_trace():
    made = []

    @tf.function
    def read(x):
        made.append(internals.state_variable(x, "x", tf.TensorShape([])))
        return made[-1] + 0

    assert [read(1.0), read(2.0)] == [1.0, 2.0] and len(made) == 2
