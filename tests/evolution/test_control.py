"""`FINISHED` means that the saved states are within the tolerance, and harmless equations finish."""

import jax.numpy as jnp
import numpy as np
import pytest
from equations import bump, dense, error, reference, second_differences
from scipy.linalg import expm

import jaxtucker as jt
from jaxtucker import Status

SHAPE = (30, 28)
X, B = (bump(SHAPE, centre).astype("float32") for centre in (0.5, -1.0))


def switched(t, x, rate, source, on, off):
    return rate * x + B * jnp.where((t >= on) & (t < off), source, 0.0)


def evolve(times, rate=0.0, source=0.0, on=-1.0, off=1e30, x0=X, **options):
    args = tuple(map(np.float32, (rate, source, on, off)))
    return jt.evolve(switched, x0, times, max_rank=4, args=args, **options)


@pytest.mark.parametrize("on", [0.0, 0.137, 0.5, 0.613, 0.98])
@pytest.mark.parametrize("size", [0, 1])
def test_a_pulse_of_two_percent_is_met_in_few_steps(on, size):
    path = evolve([0, 1], source=10, on=on, off=on + 0.02, x0=size * X)
    assert path.success and path.steps < 80 and error(path[-1], size * X + 0.2 * B) < 1e-4


def test_max_step_meets_a_shorter_pulse():
    path = evolve([0, 1], source=100, on=0.613, off=0.616, max_step=0.01)
    assert path.success and path.history.step_size.max() <= 0.01001 and error(path[-1], X + 0.3 * B) < 1e-4


@pytest.mark.parametrize("begin", [2020.1, 1.7e9, -86400])
def test_a_late_clock_costs_no_digits(begin):
    path = evolve([begin, begin + 0.3, begin + 1], rate=-20)
    assert path.success and error(path[1], X * np.exp(-6)) < 1e-4 and error(path[2], X * np.exp(-20)) < 1e-4


@pytest.mark.parametrize(("begin", "status"), [(2020.1, Status.FINISHED), (86400, Status.UNVERIFIED)])
def test_a_clock_too_coarse_for_the_field_is_no_success(begin, status):
    path = jt.evolve(lambda t, x: B * jnp.cos(4 * t), X, [begin, begin + 1], max_rank=4)
    exact = dense(X) + dense(B) * (np.sin(4 * begin + 4) - np.sin(4 * begin)) / 4
    assert path.status == status and (not path.success or error(path[-1], exact) < 1e-4)


def test_saving_more_times_changes_nothing():
    few, many = (evolve(np.linspace(0, 1, count), rate=-1, source=1e-3, rtol=1e-5) for count in (2, 101))
    assert many.steps == few.steps and np.array_equal(many[-1].core, few[-1].core)
    assert all(
        error(many[i], X * np.exp(-t) + B * (1 - np.exp(-t)) / 1000) < 1e-5 for i, t in enumerate(many.times)
    )


def test_a_weak_source_adds_up_over_many_steps():
    """Each step's part of it is below what one step may drop."""
    path = evolve([0, 1], source=2e-3, rtol=1e-3, max_step=1 / 300)
    assert path.success and error(path[-1], X + 2e-3 * B) < 1e-3


def test_more_steps_than_single_precision_allows_are_no_success():
    assert evolve([0, 1], rate=-1, rtol=1e-5, max_step=1 / 200).status == Status.UNVERIFIED


def test_a_weak_source_without_room_is_no_success():
    noise = jt.hosvd(np.random.default_rng(0).standard_normal(SHAPE).astype("float32"), 28)
    path = jt.evolve(
        lambda t, x: noise * (X.norm() / noise.norm() * 3e-4), X, [0, 1], max_rank=4, max_step=0.01
    )
    assert path.status == Status.RANK_LIMIT


@pytest.mark.parametrize("scale", [1e-20, 1e10])
def test_the_tail_of_a_pulse_is_not_chased_from_rest_at_any_scale(scale):
    """The second tensor has no source of its own."""

    def field(t, state, scale):
        return b * (scale * jnp.exp(-(((t - 8) / 0.2) ** 2) / 2)), state[0]

    b, area = B.astype(float), scale * 0.2 * np.sqrt(2 * np.pi)
    path = jt.evolve(field, (0 * b, 0 * b), [0, 4, 10], rtol=1e-5, max_rank=4, args=(scale,))
    assert path.success and path.steps < 250
    assert error(path[-1][0], area * b) < 1e-5 and error(path[-1][1], 2 * area * b) < 1e-5


def test_atol_ends_the_care_for_a_tensor_that_has_decayed():
    strict, loose = (evolve([0, 1], rate=-40, atol=atol) for atol in (None, 1e-5))
    assert loose.success and 2 * loose.steps < strict.steps and loose[-1].norm() < 1e-5


def test_heat_whose_source_is_switched_off():
    matrices = [second_differences(n) / 10 for n in SHAPE]
    path = evolve([0, 1], source=50, off=0.8, linear=jt.KroneckerSum([a.astype("float32") for a in matrices]))
    hot = reference(lambda t, a: 50 * dense(B), dense(X).astype(float), np.array([0, 0.8]), matrices)[-1]
    assert path.success and error(path[-1], expm(0.2 * matrices[0]) @ hot @ expm(0.2 * matrices[1])) < 1e-4


@pytest.mark.parametrize(("dtype", "status"), [("float32", Status.UNVERIFIED), ("float64", Status.FINISHED)])
def test_stiffness_beyond_the_precision_is_no_success(dtype, status):
    insulated = [1e3 * second_differences(n) for n in SHAPE]
    for a in insulated:
        a[0, 0] = a[-1, -1] = -a[0, 1]
    path = jt.evolve(
        None,
        X.astype(dtype),
        [0, 1],
        max_rank=4,
        linear=jt.KroneckerSum([a.astype(dtype) for a in insulated]),
    )
    assert path.status == status and path.reached == 2
    assert (error(path[-1], np.full(SHAPE, dense(X).mean())) < 1e-4) == path.success


def test_stiffness_that_damps_its_own_rounding_is_harmless():
    matrices = [second_differences(n) for n in SHAPE]
    path = evolve([0, 20], source=1, linear=jt.KroneckerSum([a.astype("float32") for a in matrices]))
    operator = np.kron(matrices[0], np.eye(SHAPE[1])) + np.kron(np.eye(SHAPE[0]), matrices[1])
    assert (
        path.success and error(path[-1], np.linalg.solve(-operator, dense(B).ravel()).reshape(SHAPE)) < 1e-4
    )


@pytest.mark.parametrize(("bound", "status"), [(1, Status.RANK_LIMIT), (2, Status.FINISHED)])
def test_the_bound_is_on_the_rank_of_the_solution(bound, status):
    path = jt.evolve(lambda t, x: B - x, X, [0, 1], max_rank=bound)
    assert path.status == status
    assert not path.success or error(path[-1], B + (X - B) * np.exp(-1)) < 1e-4


@pytest.mark.slow
def test_landau_damping_finishes_under_a_bound_close_to_its_rank():
    """It needs rank 4, but the terms of a step need more than twice as many columns."""
    x, v = np.arange(64) * np.pi / 16, np.arange(256) / 16 - 8

    def derivative(n, length, power):
        q = 2j * np.pi * np.fft.fftfreq(n, length / n) * (np.arange(n) != n // 2)
        q = (q != 0) * np.where(q == 0, 1, q) ** power
        return np.fft.ifft(q[:, None] * np.fft.fft(np.eye(n), axis=0), axis=0).real

    dx, dv, integral = derivative(64, 4 * np.pi, 1), derivative(256, 16, 1), derivative(64, 4 * np.pi, -1)

    def vlasov(t, f):
        pushed = f.mode_product(jnp.diag(-integral @ f.sum(1) / 16), 0).mode_product(dv, 1)
        return pushed - f.mode_product(dx, 0).mode_product(np.diag(v), 1)

    def on_arrays(t, f):
        return (-integral @ f.sum(1) / 16)[:, None] * (f @ dv.T) - (dx @ f) * v

    factors = 1 + 0.01 * np.cos(x / 2), np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)
    start = jt.TuckerTensor([[1.0]], [u[:, None] for u in factors])
    path = jt.evolve(vlasov, start, [0, 30], max_rank=6)
    assert path.success and error(path[-1], reference(on_arrays, dense(start), np.array([0, 30]))[-1]) < 1e-4
