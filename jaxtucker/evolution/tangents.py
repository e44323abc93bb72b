"""Forward mode. A tensor's derivative V solves dV/dt = L V + dL X + dF, as a further tensor of the state.

It thus has its own rank and scale, and its error is controlled like any other, also where X is 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtucker._pytree import Pytree, static
from jaxtucker.driver.history import row_of
from jaxtucker.evolution.equation import absolute
from jaxtucker.evolution.frames import expressed, framed
from jaxtucker.evolution.integration import Row, integrate
from jaxtucker.evolution.method import Slopes
from jaxtucker.evolution.position import Position
from jaxtucker.evolution.products import Mode
from jaxtucker.evolution.stepper import Stepper
from jaxtucker.evolution.switches import decisions
from jaxtucker.evolution.taps import changes, sparse_jvp
from jaxtucker.evolution.terms import Terms, as_terms, summed
from jaxtucker.evolution.trimming import ordered
from jaxtucker.evolution.variation import Equation, Variation, delayed, start_changes
from jaxtucker.programs.stage import stage
from jaxtucker.tensor.modes import along, safe_norm, times
from jaxtucker.tensor.random import scattered
from jaxtucker.tensor.tucker import TuckerTensor


class Probe(NamedTuple):
    """A rough derivative in a random `direction`.

    Attributes:
        sizes: For each tensor, its norm at each saved time, or NaN where it cannot be had or does not fit.
        changes: Those that it makes to the frames' cores and factors.
    """

    direction: list[jax.Array]
    sizes: list[jax.Array]
    changes: tuple[TuckerTensor, ...]


def probed(variation: Variation) -> tuple[tuple[TuckerTensor, ...], Probe]:
    """The saved tensors, in frames for a probe wherever it has been found, and that probe."""
    limit, loose = _limits(variation.problem.rtol)
    direction = _random_direction(variation.values, variation.units())
    view = _Changes(variation, direction, limit, is_probe=True)
    frames, (sizes, moved) = _integrated(variation, direction, loose, view)
    frames, sizes = _usable(variation.path.tensors, frames, sizes)
    return frames, Probe(direction, sizes, moved)


@stage
def _usable(tensors: Any, frames: Any, sizes: Any) -> Any:
    is_found = jnp.stack([jnp.isfinite(x.core).all(axis=range(1, x.core.ndim)) for x in frames]).all(axis=0)

    def chosen(frame: jax.Array, plain: Any) -> jax.Array:
        return jnp.where(along(is_found, 0, frame.ndim), frame, plain)

    return jax.tree.map(chosen, frames, tensors), [chosen(size, jnp.nan) for size in sizes]


def derivatives(variation: Variation, direction: list[jax.Array]) -> tuple[TuckerTensor, ...]:
    """The changes of the cores and factors of the saved tensors, or cores of NaN where they cannot be had."""
    view = _Changes(variation, direction, _limits(variation.problem.rtol)[0], is_probe=False)
    return _integrated(variation, direction, variation.problem.rtol, view)[0]


@stage
def _limits(rtol: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The share of a derivative that rounding and the width may cost, and the tolerance of a probe."""
    return jnp.sqrt(rtol), jnp.maximum(rtol, jnp.sqrt(rtol) / 2)


@stage
def _random_direction(values: list[jax.Array], units: list[jax.Array]) -> list[jax.Array]:
    pairs = scattered(0, [(2, *a.shape) for a in values], units[0].dtype)
    numbers = [
        jax.lax.complex(*z) if jnp.iscomplexobj(a) else z[0] for a, z in zip(values, pairs, strict=True)
    ]
    return [times(z, unit).astype(a.dtype) for a, z, unit in zip(values, numbers, units, strict=True)]


def _integrated(variation: Variation, direction: Any, rtol: jax.Array, view: "_Changes") -> Any:
    problem = variation.problem
    flows, ladder = problem.flows(), problem.layout.ladder()

    def stepper(rung: int) -> Stepper:
        field = _Linearized(variation.equation(Mode.FORWARD, rung), direction)
        settings = 2 * problem.settings(flows, ladder[rung])
        return Stepper(field, settings, problem.control(rtol, view.limit), rung == len(ladder) - 1)

    start = start_changes(variation.start, variation.values, direction)
    start = [[*own, *more] for own, more in zip(start, view.delays(np.int32(0), -1.0), strict=True)]
    task = problem.task([*([x] for x in problem.start), *start], _doubled(problem.atol), view, _UNDECIDED)
    return jax.device_put(integrate(task, map(stepper, range(len(ladder))))[0].saved)


@stage
def _doubled(atol: jax.Array) -> jax.Array:
    return jnp.concatenate([atol, jnp.full_like(atol, jnp.nan)])


# The memory of `_Linearized`: whether the field has been evaluated, and the checksum of its decisions then.
_UNDECIDED = np.False_, np.int32(0)


class _Linearized(Pytree):
    """The `Field` of the tensors followed by their derivatives. It is NaN once a moving switch has turned."""

    equation: Equation
    direction: list[jax.Array]

    @property
    def is_rounded(self) -> bool:
        return self.equation.oracle.is_rounded

    def prepared(self, time: Any, memory: Any) -> Any:
        return memory

    @stage
    def slopes(self, time: Any, tensors: Any, is_coarse: Any, memory: Any) -> tuple[Slopes, Any]:
        equation, half = self.equation, len(tensors) // 2
        xs, vs = tensors[:half], tensors[half:]
        cores, zeros = [v.core for v in vs], [jnp.zeros_like(v.core) for v in vs]

        def taps(cores: list[jax.Array]) -> tuple[TuckerTensor, ...]:
            return tuple(v.replace(core=core) for v, core in zip(vs, cores, strict=True))

        def fields(values: Any, cores: Any) -> Any:
            return equation(values, time, is_coarse, xs, taps(cores))

        found, moved = sparse_jvp(fields, (equation.values, zeros), (self.direction, cores))
        parts = [own for own, _, _ in found] + [
            [
                c
                for kind in range(3)
                for pair in zip(a[kind], b[kind], strict=True)
                for c in changes(*pair, kind == 1)
            ]
            for a, b in zip(found, moved, strict=True)
        ]
        inputs = (absolute(equation.origin, time), is_coarse, xs, taps(zeros))
        count = len(jax.tree.leaves(xs))
        is_moving = (
            [slot >= 0 for slot in equation.closure.slots] + [False] * 2 + [True] * count + [False] * count
        )
        if (checksum := decisions(equation.closure.data, inputs, is_moving)) is not None:
            memory = jnp.array(True), jnp.where(memory[0], memory[1], checksum)
            poison = jnp.where(checksum == memory[1], 1, jnp.nan)
            parts = [[x.replace(core=times(x.core, poison)) for x in own] for own in parts]
        return Slopes(tuple(tuple(map(Terms.of, own)) for own in parts)), memory


class _Changes(Pytree):
    """The `View` of the derivatives: frames for them if they are a probe, and else their changes of those."""

    variation: Variation
    direction: list[jax.Array]
    limit: jax.Array
    is_probe: bool = static()

    def delays(self, place: Any, sign: float) -> list[list[TuckerTensor]]:
        """The parts that the change of a saved time adds to each derivative, times a `sign`."""
        variation = self.variation
        if not variation.clock.moves:
            return [[] for _ in variation.problem.start]
        return delayed(
            variation.clock, variation.values, self.direction, place, variation.velocities(place), sign
        )

    def row(self, stepper: Stepper, place: Any, time: Any, tensors: Any, position: Position) -> Row:
        half, path = len(tensors) // 2, self.variation.path
        vs = [
            ordered(summed(setting.sketch, tuple(map(as_terms, (v, *more))))[0]) if more else v
            for setting, v, more in zip(
                stepper.settings[half:], tensors[half:], self.delays(place, 1.0), strict=True
            )
        ]
        return _row(
            path.tensors, path.ranks, place, vs, position.accounts, self.limit, is_probe=self.is_probe
        )


@stage
def _row(table: Any, ranks: Any, place: Any, vs: Any, accounts: Any, limit: Any, *, is_probe: bool) -> Row:
    rows, sizes = [], [safe_norm(v.core) for v in vs]
    own = accounts.atol[len(vs) :], accounts.rounding[len(vs) :]
    for x, rank, v, size, least, rounding in zip(
        *row_of((table, ranks), place), vs, sizes, *own, strict=True
    ):
        frame = framed(x, rank, v) if is_probe else x
        change, missed = expressed(frame, v)
        result, fits = frame if is_probe else change, (missed + rounding) * size <= limit * size + least
        rows.append((result.replace(core=jnp.where(fits, result.core, jnp.nan)), change))
    tensors, moved = zip(*rows, strict=True)
    return Row(tensors, (sizes, moved) if is_probe else (), jnp.array(True))
