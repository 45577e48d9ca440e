"""Every cell of the guide's table of what each family takes."""

import numpy as np
import pytest
from gpflow import kernels, likelihoods, models
from gpflow.kernels import Matern52

import gpflow_select as gs

from .cases import CASES, ROOT, make_data

X, Y = make_data(50)
LABELS = 1.0 * np.digitize(Y, [-0.5, 0.5])
SELECTORS = {
    "the default": gs.Selector(gs.Hybrid()),
    **{f"`{c.family.__name__}`": c.selector(10, "no_data") for c in CASES.values()},
}
OWN_KERNELS = dict(zip(SELECTORS, [CASES["hilbert"], *CASES.values()], strict=True))


def fitted(kernel=None, likelihood=None, data=(X, Y)):
    """A fit of this kernel, which may be made of the family's own."""

    def run(selector, own):
        made = own() if kernel is None else kernel(own)
        return selector.fit(data, made, likelihood=likelihood and likelihood()).predict_f(data[0])[
            0
        ]

    return run


def swapped(make):
    return lambda selector, own: selector.swap(make(own()), data=(X, Y)).predict_f(X)[0]


def by_hand(make):
    def run(selector, own):
        kernel = own()
        features = selector.select((X, Y), kernel)
        return make(gs.kernel_for(kernel, features), features)

    return run


def _switched():
    return likelihoods.SwitchedLikelihood([likelihoods.Gaussian(), likelihoods.StudentT()])


def _coregion(_):
    return Matern52(active_dims=[0]) * kernels.Coregion(3, 1, active_dims=[1])


def _sgpmc(kernel, features):
    model = models.SGPMC((X, Y), kernel, likelihoods.StudentT(), inducing_variable=features)
    return model.log_posterior_density()


ROWS = {
    "a Matérn on each input": fitted(lambda _: gs.additive(Matern52, 2)),
    "a stationary kernel of several inputs": fitted(lambda _: kernels.RationalQuadratic()),
    "`Periodic` or `Cosine`": fitted(
        lambda _: kernels.Periodic(Matern52(active_dims=[0]), 3.0) * Matern52(active_dims=[1])
    ),
    "a zonal kernel": fitted(lambda _: gs.NTK(2)),
    "`OnGlobe`": fitted(lambda _: gs.OnGlobe(Matern52()), data=(40 * X, Y)),
    "`White`, `Constant` or `Linear`": fitted(
        lambda own: own() + kernels.White(0.01) + kernels.Constant() + kernels.Linear()
    ),
    "`Coregion`": fitted(_coregion, data=(np.c_[X[:, 0], np.arange(50) % 3], Y)),
    "any other kernel": fitted(lambda _: kernels.Polynomial(3)),
    "`SharedIndependent`": fitted(
        lambda own: kernels.SharedIndependent(own(), 2), data=(X, np.c_[Y, -Y])
    ),
    "`Gaussian`": fitted(likelihood=likelihoods.Gaussian),
    "`Bernoulli`": fitted(likelihood=likelihoods.Bernoulli, data=(X, 1.0 * (Y > 0))),
    "`Softmax`": fitted(likelihood=lambda: likelihoods.Softmax(3), data=(X, LABELS)),
    "`HeteroskedasticTFPConditional`": fitted(likelihood=likelihoods.HeteroskedasticTFPConditional),
    "`SwitchedLikelihood`": fitted(likelihood=_switched, data=(X, np.c_[Y, np.arange(50) % 2])),
    "`SGPR` or `GPR`": swapped(lambda kernel: models.GPR((X, Y), kernel)),
    "`SVGP`": swapped(lambda kernel: models.SVGP(kernel, likelihoods.StudentT(), X[:4].copy())),
    "`GPRFITC`": by_hand(lambda *parts: models.GPRFITC((X, Y), *parts).predict_f(X)[0]),
    "`SGPMC`": by_hand(_sgpmc),
}


def cells():
    page = (ROOT / "docs" / "guide.md").read_text().split("## What each family takes")[1]
    lines = [each for each in page.split("\n## ")[0].splitlines() if each.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    for label, *answers in rows:
        if any(answers):
            (name,) = (each for each in ROWS if label.startswith(each))
            for family, answer in zip(header[1:], answers, strict=True):
                yield pytest.param(name, family, answer, id=f"{name}-{family}".replace("`", ""))


def test_the_table_has_every_row():
    assert [each.values[0] for each in cells()][::4] == list(ROWS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpflow_select.SelectionWarning")
@pytest.mark.parametrize(("name", "family", "answer"), list(cells()))
def test_a_cell_works_or_is_refused(name, family, answer):
    def run():
        return ROWS[name](SELECTORS[family], lambda: OWN_KERNELS[family].fixed_kernel())

    if answer.startswith("yes"):
        values = np.asarray(run())
        assert np.isfinite(values).all()
        assert values.ndim == 0 or abs(np.corrcoef(values[:, 0], Y[:, 0])[0, 1]) > 0.4
    else:
        with pytest.raises((TypeError, ValueError), match="the hybrid"):
            run()
