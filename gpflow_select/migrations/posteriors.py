"""The default's posteriors and draws in formats 3 to 5, which had one flat tuple for every form."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..data.rows import Rows
from ..hybrid.model import HybridSGPR
from ..hybrid.posterior.cells import Cells
from ..hybrid.posterior.exact import Exact
from ..hybrid.posterior.form import HybridForm, Points
from ..hybrid.posterior.local_scale import Misfits, SiteMisfits
from ..hybrid.posterior.merging import Sites
from ..hybrid.posterior.neighbours import Neighbours
from ..hybrid.posterior.patches import Lattice
from ..hybrid.posterior.posterior import HybridPosterior
from ..hybrid.posterior.scaled import LocalScale, placed_on_globe
from ..hybrid.posterior.sparse import Sparse
from ..sampling.functions import FrozenBasis
from ..sgpr.weights import Factored
from ..utilities.saving import STORED, upgrade

STORED["NeighbourPosterior"] = HybridPosterior


@upgrade.register
def _upgrade_posterior(posterior: HybridPosterior) -> None:
    if not posterior.cache:
        return
    form = _form_in(posterior.cache, posterior.kernel)
    if posterior.__dict__.pop("is_scaled", False):  # Format 4's scale had lost the rows' scatter.
        present = cast(HybridSGPR, posterior._model).form()
        form = LocalScale(form, present.misfits) if isinstance(present, LocalScale) else form
    posterior.cache = ()
    posterior.__dict__["form"] = form


@upgrade.register
def _upgrade_draws(frozen: FrozenBasis) -> None:
    if "cache" in vars(frozen):
        if frozen.cache:
            frozen.take_form(_form_in(frozen.cache, frozen.kernel))
        del frozen.cache


def _form_in(cache: Sequence[tf.Tensor], kernel: Kernel) -> HybridForm:
    """Returns the form that the tuple holds. Format 3's has 16 arrays, and format 4's has 20."""
    arrays = list(map(np.array, cache))
    LB, c, Z, factor, count = arrays[:5]
    is_exact = len(arrays) > 20 and arrays[21]
    points = Points(Z, factor, has_features=len(c) > (0 if is_exact else len(Z)))
    weights = Factored(LB, c)
    form: HybridForm = Sparse(points, weights)
    if is_exact:
        slopes, observed = np.hsplit(arrays[22], [len(c)])
        form = Exact(points, weights, observed, slopes)
    elif count:
        rows = Rows(*arrays[5:9])
        lattice = Lattice(*arrays[16:20]) if len(arrays) > 16 else Lattice.none(Z.shape[1])
        cells = Cells(*arrays[9:16])
        form = Neighbours(
            points, weights, Sites(rows, None), cells, lattice, min(int(count), rows.size)
        )
    if len(arrays) > 23 and arrays[23].size:
        misfits = Misfits(SiteMisfits(*arrays[23:27]), Cells(*arrays[27:]))
        return LocalScale(form, placed_on_globe(kernel, misfits))
    return form
