"""The Fourier family, and the additive kernels that it takes."""

from dataclasses import dataclass
from typing import Any

from gpflow.kernels import Kernel, Matern52, Sum

from ...data.summary import Extent
from ...support.checks import positive_integer
from ...support.pickling import stored
from ..basis import Basis
from ..box import PAPER_FACTOR, BoxFamily
from ..inducing_variables import constructor_rows
from ..rules.terms import noise_terms
from .block import blocks_for, matern_terms
from .inducing_variable import SelectedFourierFeatures

_EXPLORED_FACTORS = (PAPER_FACTOR, 2.0)
"""The paper's box, and one for smoother functions."""


def additive(kernel_class: type[Kernel], num_inputs: int, **parameters: Any) -> Sum:
    """
    The sum of one `kernel_class(**parameters)` on each of the first `num_inputs` columns.

        >>> import gpflow
        >>> [term.active_dims.item() for term in additive(gpflow.kernels.Matern52, 2).kernels]
        [0, 1]
    """
    if not (isinstance(kernel_class, type) and issubclass(kernel_class, Kernel)):
        raise TypeError(
            "additive takes a kernel class, as in additive(gpflow.kernels.Matern52, 3)."
        )
    columns = range(positive_integer("num_inputs", num_inputs))
    return Sum([kernel_class(active_dims=[column], **parameters) for column in columns])


@stored
@dataclass(frozen=True)
class FourierFeatures(BoxFamily):
    """
    Cosines and sines on an interval of each input, for additive Matérn kernels.

    :param boundary_factor: An interval's half-width over max|x - mean|. Left at `None` it is
        chosen by "evidence", and is the paper's 1.2 under other criteria.
    :param bounds: The intervals themselves, as a (lower, upper) pair for each input.
    :param max_candidates: The most functions considered, shared equally among the inputs.
    """

    boundary_factor: float | None = None
    bounds: Any = None
    max_candidates: int = 4000

    def __post_init__(self) -> None:
        self._check_settings()

    def domains(self, kernel: Kernel, extent: Extent, *, explore: bool) -> list[Basis]:
        block, *others = blocks_for(kernel, len(extent.mean))
        factors = _EXPLORED_FACTORS if explore and self.domain_is_free else (PAPER_FACTOR,)
        boxes = [self._box(extent, block.columns, factor) for factor in factors]
        return [Basis((block.replace(bounds=box), *others), noise_terms(kernel)) for box in boxes]

    def check_kernel(self, kernel: Kernel) -> None:
        matern_terms(kernel)

    def inducing_variable(self, basis: Basis) -> SelectedFourierFeatures:
        indices, blocks = constructor_rows(basis, len(basis.blocks) == 1)
        return SelectedFourierFeatures(indices, basis.blocks[0].bounds, blocks=blocks)

    def default_kernel(self, columns: list[int]) -> Kernel:
        return Sum([Matern52(active_dims=[column]) for column in columns])
