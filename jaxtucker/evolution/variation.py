"""A problem together with the arrays in it that are being differentiated, wherever they appear."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.driver.history import row_of
from jaxtucker.evolution.equation import Oracle
from jaxtucker.evolution.problem import Problem, Result
from jaxtucker.evolution.products import Mode
from jaxtucker.evolution.taps import changes, sparse_jvp
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import safe_norm, times
from jaxtucker.tensor.tucker import TuckerTensor, widen


class Varying(Pytree):
    """Some `data`, with the number of the moving value that each of their leaves is, or −1."""

    data: Any
    slots: tuple[int, ...] = static()

    def at(self, values: Sequence[Any]) -> Any:
        """The data with other moving values."""
        leaves, tree = jax.tree.flatten(self.data)
        return jax.tree.unflatten(
            tree, [a if slot < 0 else values[slot] for a, slot in zip(leaves, self.slots, strict=True)]
        )

    @property
    def moves(self) -> bool:
        return any(slot >= 0 for slot in self.slots)


class Equation(Pytree):
    """The field at one width and the linear parts, as functions of the moving `values`."""

    closure: Varying
    linear: Varying
    origin: jax.Array
    values: list[jax.Array]

    @property
    def oracle(self) -> Oracle:
        return Oracle(self.closure.data, self.origin)

    def __call__(self, values: Any, time: Any, is_coarse: Any, tensors: Any, taps: Any) -> list[Any]:
        """For each tensor, the parts and taps of its field, and the parts of L X, in which only L moves."""
        fields = Oracle(self.closure.at(values), self.origin)(time, is_coarse, tensors, taps)
        return [
            (*field, _images(a, x))
            for field, a, x in zip(fields, self.linear.at(values), tensors, strict=True)
        ]


def _images(linear: Any, x: TuckerTensor) -> list[TuckerTensor]:
    return [x.mode_product(a, mode) for mode, a in enumerate(linear.matrices if linear else ())]


class Variation(Pytree):
    """A problem, its moving `values`, and the state's path."""

    whole: Varying
    values: list[jax.Array]
    path: Result

    @property
    def problem(self) -> Problem:
        return self.whole.data

    def _part(self, pick: Any) -> Varying:
        slots = jax.tree.unflatten(jax.tree.structure(self.problem), self.whole.slots)
        return Varying(pick(self.problem), tuple(jax.tree.leaves(pick(slots))))

    def equation(self, mode: Mode, rung: int) -> Equation:
        """That at one width."""
        closure, linear = self._part(lambda p: p.fields[mode][rung]), self._part(lambda p: p.linear)
        return Equation(closure, linear, self.problem.origin, self.values)

    @property
    def start(self) -> Varying:
        return self._part(lambda p: p.start)

    @property
    def clock(self) -> Varying:
        """The first time and the times since then."""
        return self._part(lambda p: (p.origin, p.elapsed))

    def units(self) -> list[jax.Array]:
        """A typical change of each value. That of L changes the state about as much as its own size does."""
        return _units(self.values, self.problem.elapsed, of_linear=self._part(lambda p: p.linear).slots)

    def velocities(self, place: Any) -> list[list[TuckerTensor]]:
        """The parts of each tensor's derivative in time, at one of the saved times."""
        problem, widths = self.problem, self.problem.layout.ladder()[-1]
        oracle = problem.oracle(Mode.VALUE, -1)
        return _velocities(oracle, problem.linear, problem.elapsed, self.path.tensors, place, widths=widths)


@stage
def _units(values: list[jax.Array], elapsed: jax.Array, *, of_linear: tuple[int, ...]) -> list[jax.Array]:
    sizes = [safe_norm(a).astype(elapsed.dtype) / max(a.size, 1) ** 0.5 for a in values]
    return [
        1 / elapsed[-1] / a.size**0.25 if slot in of_linear else jnp.where(size > 0, size, 1)
        for slot, (a, size) in enumerate(zip(values, sizes, strict=True))
    ]


@stage
def _velocities(oracle: Oracle, linear: Any, elapsed: Any, table: Any, place: Any, *, widths: Any) -> Any:
    tensors = tuple(map(widen, row_of(table, place), widths))
    fields = oracle(elapsed[place], np.False_, tensors)
    return [[*parts, *_images(a, x)] for (parts, _), a, x in zip(fields, linear, tensors, strict=True)]


@stage
def start_changes(start: Varying, values: Any, direction: Any) -> list[list[TuckerTensor]]:
    """The parts of the change of each of the first tensors."""
    return list(map(changes, *sparse_jvp(start.at, (values,), (direction,))))


@stage
def delayed(clock: Varying, values: Any, direction: Any, place: Any, velocities: Any, sign: Any) -> Any:
    """The parts by which the tensors at a saved time change because that time does, times a `sign`."""
    origin, elapsed = jax.jvp(clock.at, (values,), (direction,))[1]
    delay = sign * (origin[0] + elapsed[place])
    return [[x.replace(core=times(x.core, delay)) for x in parts] for parts in velocities]
