"""Phase truncation up to format 4, which had `ArcCosine`'s own parameters and plain inputs."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ..kernels.spheres import arc_cosine_log_eigenvalues
from ..phase_truncation.objective import PhaseLayout, PhaseObjective, Values, phases_of
from ..utilities.arrays import NumpyArray
from ..utilities.saving import STORED, upgrade


@upgrade.register
def _upgrade_objective(objective: PhaseObjective) -> None:
    layout = objective._layout
    if layout.live_degrees:
        return
    values, X, Y = objective._fixed
    degrees = np.arange(len(phases_of(layout.state)))
    logs = arc_cosine_log_eigenvalues(layout.order, X.shape[1] + 1, degrees)
    objective._layout = replace(layout, live_degrees=tuple(degrees[logs > -np.inf].tolist()))
    objective._fixed = values, np.c_[X, np.ones(len(X))], Y
    objective._unpack = functools.partial(
        _unpacked_format_4, objective._unpack, objective._layout, logs[logs > -np.inf]
    )


def _unpacked_format_4(
    unpack: Callable[[NumpyArray], Values],
    layout: PhaseLayout,
    log_eigenvalues: NumpyArray,
    point: NumpyArray,
) -> Values:
    values = unpack(point)
    weights = values["weights"] * np.ones(layout.num_inputs)
    return values | {
        "peak": values["variance"] + np.log(3.0 if layout.order == 2 else 1.0),
        "scales": jnp.append(weights, values["bias"]),
        "spectrum": values["variance"] + log_eigenvalues,
    }


# A converted fit can be pickled again, and then names this function.
_unpacked_format_4.__module__ = "gpflow_select"
STORED["_unpacked_format_4"] = _unpacked_format_4  # type: ignore[assignment]
