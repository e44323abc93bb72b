"""Products in a field, and states of several tensors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import applied, bump, dense, error, reference, second_differences, worst_error

import jaxtucker as jt
from jaxtucker import Status
from jaxtucker.tensor import product

SHAPE, TIMES = (20, 18, 16), np.array([0, 0.4, 1.0])
MATRICES = [second_differences(n) / 100 for n in SHAPE]


def laplacian(rate):
    return jt.KroneckerSum([rate * a for a in MATRICES])


@pytest.mark.parametrize("most_dense", [0, 2**22])
def test_a_sum_of_products_is_exact_if_it_fits(most_dense, monkeypatch):
    monkeypatch.setattr(product, "_MOST_DENSE", most_dense)
    x, y, z = (jt.random_tucker(seed, (12, 11, 10), rank, complex) for seed, rank in enumerate([2, 3, 1]))
    padded = jt.TuckerTensor(np.pad(y.core, (0, 6)), [np.pad(u, ((0, 0), (0, 6))) for u in y.factors])
    pairs, width = [(x, padded), (padded, z)], (9, 9, 10)
    assert product._is_cheaper_dense(pairs, width) == bool(most_dense)
    found = jax.jit(product.sum_of_products, static_argnums=1)(pairs, width)
    assert error(found, dense(y) * (dense(x) + dense(z))) < 1e-10


def test_a_cubic_with_a_derivative_follows_rtol():
    slope = np.eye(SHAPE[0], k=1) - np.eye(SHAPE[0], k=-1)

    def field(t, u):
        return u - u * u * u + jt.multiply(u, u, max_rank=1).mode_product(slope, 0)

    start = bump(SHAPE, 0.5) - 0.5 * bump(SHAPE, -1)
    exact = reference(lambda t, a: a - a**3 + applied([slope], a * a), dense(start), TIMES, MATRICES)
    for rtol in (1e-2, 1e-3):
        path = jt.evolve(field, start, TIMES, rtol=rtol, max_rank=8, linear=laplacian(1))
        assert path.success and worst_error(path, exact) < rtol


def test_a_product_that_does_not_fit_is_no_success():
    """The field keeps the rank, but its size comes from a product of rank 21, and the most columns are 17."""
    x = jt.random_tucker(0, (60, 50), 6)
    path = jt.evolve(lambda t, u: u * ((u * u) - u * 0).norm(), x, [0, 1], max_rank=6)
    assert path.status == Status.RANK_LIMIT


def test_predator_and_prey_each_have_their_own_scale_and_diffusion():
    def field(t, state):
        meetings = state["prey"] * state["predator"]
        return {"prey": state["prey"] - 2 * meetings, "predator": 3 * meetings - state["predator"]}

    def on_arrays(t, both):
        slopes = field(t, dict(zip(start, both, strict=True)))
        return np.stack(
            [slopes[name] + rates[name] * applied(MATRICES, a) for name, a in zip(start, both, strict=True)]
        )

    start, rates = (
        {"prey": bump(SHAPE, 0.5), "predator": bump(SHAPE, -0.5) / 100},
        {"prey": 0.3, "predator": 1.0},
    )
    moments, linear = [], {name: laplacian(rate) for name, rate in rates.items()}
    path = jt.evolve(field, start, TIMES, rtol=1e-3, max_rank=8, linear=linear, callback=moments.append)
    exact = reference(on_arrays, np.stack(list(map(dense, start.values()))), TIMES)
    assert path.success
    for i in (1, 2):
        assert all(error(path[i][name], a) < 1e-3 for name, a in zip(start, exact[i], strict=True))
    assert moments[-1].rank == {name: tuple(rank[-1].tolist()) for name, rank in path.rank.items()}
    assert error(moments[-1].tensor["predator"], path[-1]["predator"]) < 1e-12
    assert len(jt.plot.ranks(path).axes) == 2 and len(jt.plot.snapshots(path, count=3).axes) == 2 * (3 + 1)


def test_a_wave_as_two_fields():
    stiffness, start = laplacian(3), bump(SHAPE, 0.5)
    path = jt.evolve(
        lambda t, state: (state[1], stiffness(state[0])), (start, 0 * start), TIMES, rtol=1e-3, max_rank=8
    )
    first = np.stack([dense(start), 0 * dense(start)])
    exact = reference(lambda t, a: np.stack([a[1], 3 * applied(MATRICES, a[0])]), first, TIMES)
    assert path.success and all(error(x, a) < 1e-3 for x, a in zip(path[-1], exact[-1], strict=True))


def test_tensors_of_other_orders_and_types():
    def field(t, state):
        return 1j * state[0], (state[0] + state[0].conj()).sum(axis=2) / 2

    x = bump((6, 5, 4), 0.5)
    with jax.numpy_dtype_promotion("strict"):
        path = jt.evolve(field, (x, 0 * x.sum(axis=2)), [0, 1], max_rank=[2, (3, 3)])
    assert path.success and path[-1][0].rank == (2, 2, 2) and path[-1][1].rank == (3, 3)
    assert (
        error(path[-1][0], np.exp(1j) * dense(x)) < 1e-4
        and error(path[-1][1], np.sin(1) * dense(x).sum(2)) < 1e-4
    )


def test_a_field_that_needs_plain_tensors_gets_them():
    def field(t, x):
        return jax.lax.cond(t < 2, lambda: -x, lambda: x.replace(core=jnp.zeros_like(x.core)))

    x = bump((6, 5, 4), 0.5)
    assert error(jt.evolve(field, x, [0, 1], max_rank=2)[-1], dense(x) / np.e) < 1e-4
