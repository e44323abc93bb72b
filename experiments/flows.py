"""`evolve` on three equations: its error against a dense integration, and its time against one dense step."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import jaxtucker as jt
from experiments.timing import seconds

BOUND = 20


class Equation(NamedTuple):
    """dX/dt = L X + F(X), with F both for Tucker tensors and for arrays."""

    matrix: np.ndarray | None
    field: Callable[[Any], Any]
    start: jt.TuckerTensor
    end: float


def along(x: Any, matrix: Any, mode: int) -> Any:
    """The mode product, of either type."""
    if isinstance(x, jt.TuckerTensor):
        return x.mode_product(matrix, mode)
    library = x.__array_namespace__()
    return library.moveaxis(library.tensordot(matrix, x, axes=(1, mode)), 0, mode)


def grid(n: int, side: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inner points of [−side, side], and central differences for the first and second derivative."""
    points, spacing = np.linspace(-side, side, n + 2, retstep=True)
    up = np.eye(n, k=1)
    return points[1:-1], (up - up.T) / (2 * spacing), (up + up.T - 2 * np.eye(n)) / spacing**2


def gaussian(points: np.ndarray, centre: tuple[float, ...], width: tuple[float, ...]) -> jt.TuckerTensor:
    factors = [np.exp(-(((points[:, None] - c) / w) ** 2)) for c, w in zip(centre, width, strict=True)]
    return jt.TuckerTensor(np.ones((1, 1, 1)), factors)


def rotation(n: int) -> Equation:
    """A long bump makes a quarter turn."""
    points, slope, _ = grid(n, 6)
    place = np.diag(points)

    def field(x: Any) -> Any:
        return along(along(x, slope, 0), place, 1) - along(along(x, place, 0), slope, 1)

    return Equation(None, field, gaussian(points, (0, 0, 0.5), (1.6, 0.8, 1)), np.pi / 2)


def reaction(n: int) -> Equation:
    """Fisher's equation: two bumps diffuse and grow."""
    points, _, bend = grid(n, 8)

    def field(x: Any) -> Any:
        return 2 * (x - x * x)

    first, second = gaussian(points, (-1.5, 0, 1), (1, 1.3, 1)), gaussian(points, (2, 1, -1), (1.2, 1, 0.9))
    return Equation(0.3 * bend, field, 0.6 * first + 0.4 * second, 1.0)


def schrodinger(n: int) -> Equation:
    """A wave packet in a chain of three oscillators."""
    points, _, bend = grid(n, 7)
    place = np.diag(points)

    def field(x: Any) -> Any:
        middle = along(x, place, 1)
        return -0.2j * (along(middle, place, 0) + along(middle, place, 2))

    return Equation(0.5j * (bend - place**2), field, gaussian(points, (1, 0, -0.5), (2**0.5,) * 3), 2.0)


EQUATIONS = {"Rotation": rotation, "Reaction": reaction, "Schrödinger": schrodinger}


def solve(equation: Equation, rtol: float, times: Any = None) -> jt.Trajectory:
    linear = None if equation.matrix is None else jt.KroneckerSum([equation.matrix] * 3)
    times = [0, equation.end] if times is None else times
    return jt.evolve(
        lambda _, x: equation.field(x), equation.start, times, rtol=rtol, max_rank=BOUND, linear=linear
    )


def dense_steps(equation: Equation, array: Any, h: float, count: int) -> Any:
    """The baseline: the classical Runge-Kutta method on the whole array, in Lawson's form."""
    halves = [] if equation.matrix is None else [expm(h / 2 * equation.matrix)] * 3

    def carried(a: np.ndarray) -> np.ndarray:
        for mode, half in enumerate(halves):
            a = along(a, half, mode)
        return a

    for _ in range(count):
        middle, first = carried(array), carried(equation.field(array))
        second = equation.field(middle + h / 2 * first)
        third = equation.field(middle + h / 2 * second)
        fourth = equation.field(carried(middle + h * third))
        array = carried(middle + h / 6 * (first + 2 * second + 2 * third)) + h / 6 * fourth
    return array


def errors(n: int) -> None:
    print("| Equation | `rtol` | Error | Largest rank | Steps |\n|---|---|---|---|---|")
    for name, make in EQUATIONS.items():
        equation = make(n)
        exact = dense_steps(equation, np.array(equation.start.to_dense()), equation.end / 200, 200)
        for rtol in (1e-3, 1e-5):
            path = solve(equation, rtol)
            error = np.linalg.norm(path[-1].to_dense() - exact) / np.linalg.norm(exact)
            rank = tuple(path.history.rank.max(axis=0).tolist())
            print(f"| {name} | {rtol:.0e} | {error:.1e} | {rank} | {path.steps} |", flush=True)


def speed(n: int) -> None:
    print(
        "\n| Equation | A first call, s | A whole solve, compiled, s | One dense step, s |\n|---|---|---|---|"
    )
    for name in ("Reaction", "Schrödinger"):
        equation = EQUATIONS[name](n)
        first, *later = (seconds(functools.partial(solve, equation, 1e-3)) for _ in range(3))
        dense = seconds(functools.partial(dense_steps, equation, np.array(equation.start.to_dense()), 0.1, 1))
        print(f"| {name} | {first:.1f} | {min(later):.2f} | {dense:.2f} |", flush=True)


def gradient(n: int) -> None:
    """The gradient of a final misfit in a profile of growth rates, against autodiff through dense steps."""
    equation, points = reaction(n), grid(n, 8)[0]
    target, profile, count = (
        gaussian(points, (0, 0, 0), (2, 2, 2)),
        jnp.asarray(2 + np.sin(points / 2) / 2),
        40,
    )

    def misfit(rates: jax.Array) -> jax.Array:
        varied = equation._replace(field=lambda x: along(x - x * x, jnp.diag(rates), 0))
        return (solve(varied, 1e-6)[-1] - target).norm() ** 2

    def dense_misfit(rates: jax.Array) -> jax.Array:
        varied = equation._replace(field=lambda a: rates[:, None, None] * (a - a * a))
        end = dense_steps(varied, equation.start.to_dense(), equation.end / count, count)
        return jnp.sum((end - target.to_dense()) ** 2)

    found, exact = jax.grad(misfit)(profile), jax.grad(dense_misfit)(profile)
    times = [
        seconds(functools.partial(f, profile)) for f in (misfit, jax.grad(misfit), jax.grad(dense_misfit))
    ]
    print("\n| Error of the gradient | A solve, s | A gradient, s | A dense gradient, s |\n|---|---|---|---|")
    error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    print(f"| {error:.0e} | {' | '.join(f'{time:.1f}' for time in times)} |", flush=True)


def picture(file: Path) -> None:
    path = solve(reaction(96)._replace(end=3.0), 1e-2, np.linspace(0, 3, 4))
    jt.plot.snapshots(path).savefig(file, dpi=70)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, metavar="FILE", help="only draw the README's moving front")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if options.picture:
        return picture(options.picture)
    errors(48)
    gradient(48)
    return speed(192)


if __name__ == "__main__":
    main()
