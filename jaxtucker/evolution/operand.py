"""The tensor that a field is handed: a sum that keeps its parts apart, and rounds its own products.

A derivative in the state is taken along *taps*: further parts that are 0, or far below rounding, but whose
factors span the directions of interest. They go through all that the field does, so the derivative is right
even where the state has a lower rank than its change. `products.py` has the rules for a rounded product.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxtucker.evolution.products import Rounding
from jaxtucker.tensor.tucker import TuckerTensor, check_same_shape


class Operand(TuckerTensor):
    """The sum of its `parts` and `taps`. That sum's core and factors are formed only if they are read."""

    parts: tuple[TuckerTensor, ...]
    taps: tuple[TuckerTensor, ...]
    rounding: Rounding

    _rounds_products: ClassVar[bool] = True

    def __init__(self, parts: Any, taps: Any, rounding: Rounding) -> None:
        dtype = np.result_type(*(x.dtype for x in (*parts, *taps)))
        parts, taps = (tuple(x if x.dtype == dtype else x.astype(dtype) for x in xs) for xs in (parts, taps))
        self.__dict__.update(core=None, factors=None, parts=parts, taps=taps, rounding=rounding)

    def replace(self, **changes: Any) -> Any:
        """The result is a plain tensor."""
        return functools.reduce(operator.add, self.parts + self.taps).replace(**changes)

    @property  # type: ignore[misc]
    def core(self) -> jax.Array:  # type: ignore[override]
        return self.replace().core

    @property  # type: ignore[misc]
    def factors(self) -> tuple[jax.Array, ...]:  # type: ignore[override]
        return self.replace().factors

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    @property
    def ndim(self) -> int:
        return self.parts[0].ndim

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    def _mapped(self, linear: Callable[[TuckerTensor], TuckerTensor]) -> Any:
        parts, taps = [linear(x) for x in self.parts], [linear(x) for x in self.taps]
        return NotImplemented if parts[0] is NotImplemented else Operand(parts, taps, self.rounding)

    def astype(self, dtype: Any) -> TuckerTensor:
        return self._mapped(lambda x: x.astype(dtype))

    def mode_product(self, matrix: Any, mode: int) -> TuckerTensor:
        return self._mapped(lambda x: x.mode_product(matrix, mode))

    def conj(self) -> TuckerTensor:
        return self._mapped(TuckerTensor.conj)

    def transpose(self, *axes: Any) -> TuckerTensor:
        return self._mapped(lambda x: x.transpose(*axes))

    def __neg__(self) -> TuckerTensor:
        return self._mapped(operator.neg)

    def _scaled(self, operation: Any, scalar: Any) -> TuckerTensor:
        return self._mapped(lambda x: x._scaled(operation, scalar))

    def __add__(self, other: TuckerTensor) -> TuckerTensor:
        if not isinstance(other, TuckerTensor):
            return NotImplemented
        parts, taps = split(other)
        check_same_shape(self.parts[0], parts[0])
        return Operand(self.parts + parts, self.taps + taps, self.rounding)

    __radd__ = __add__

    def __mul__(self, other: TuckerTensor | ArrayLike) -> TuckerTensor:
        if not isinstance(other, TuckerTensor):
            return self._scaled(jax.numpy.multiply, other)
        parts, taps = split(other)
        check_same_shape(self.parts[0], parts[0])
        pairs = [(x, y) for x in self.parts for y in parts]
        if other is self:
            tapped = [(2 * z, y) for z in taps for y in parts]
        else:
            tapped = [(z, y) for z in self.taps for y in parts] + [(z, x) for z in taps for x in self.parts]
        rounding = self.rounding.joined(getattr(other, "rounding", self.rounding))
        return Operand(*rounding.products(pairs, tapped), rounding)

    __rmul__ = __mul__


def split(x: TuckerTensor) -> tuple[tuple[TuckerTensor, ...], tuple[TuckerTensor, ...]]:
    """The parts and the taps of any tensor."""
    return (x.parts, x.taps) if isinstance(x, Operand) else ((x,), ())
