"""Numba kernels: arrays in, arrays out, no bounds checks.

Importing a module here loads Numba, so the rest of the package imports them late.
"""

from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


class Scheme(NamedTuple):
    """The parameters of a hasher that a method's kernel needs."""

    k: int
    bits: int
    seed: int
    n_features: int | None
    max_weight: float | None
    signed: bool

    @property
    def row_bytes(self) -> int:
        return -(-self.k * self.bits // 8)


def read_only(array: Array) -> Array:
    """A view that cannot be written. Numba compiles once for each writability, so inputs use it."""
    view = array.view()
    view.setflags(write=False)
    return view
