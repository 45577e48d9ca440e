"""Which blocks a kernel calls for."""

from typing import Any

import numpy as np
from gpflow.kernels import ArcCosine, Kernel

from ..linear import is_linear, linear_blocks
from ..rules.terms import Term, active_columns, refusal, require_inputs, signal_terms, terms_of
from .axes import AxesBlock
from .block import SphericalBlock, first_indices
from .gpfy_tables import GpfyBlock

_TAKES = "one gpflow.kernels.ArcCosine, with White, Constant or Linear added"


def block_class(name: str) -> type[SphericalBlock]:
    if name not in ("axes", "gpfy"):
        raise ValueError(f"Unknown basis {name!r}. Choose 'axes' or 'gpfy'.")
    return AxesBlock if name == "axes" else GpfyBlock


def arc_cosine_terms(kernel: Kernel) -> tuple[Term, ...]:
    terms = tuple(term for term in signal_terms(kernel) if not is_linear(term))
    for number, term in enumerate(terms or terms_of(kernel)):
        if number or [type(each) for each in term.factors] != [ArcCosine]:
            raise refusal("SphericalHarmonics", term, _TAKES)
    return terms


def blocks_for(
    kernel: Kernel, num_columns: int, name: str, num_inputs: int | None = None
) -> list[Any]:
    """Empty blocks: the harmonics, and then any linear terms."""
    terms = arc_cosine_terms(kernel)
    kind, columns = block_class(name), active_columns(terms[0].factors[0], num_columns)
    require_inputs(columns, num_inputs or len(columns), num_columns)
    constant = first_indices(kind, len(columns) + 1, 1, None)
    block = kind(constant[:0], terms, columns, np.arange(len(columns) + 1))
    return [block, *linear_blocks(signal_terms(kernel), num_columns)]
