"""What a GPU or TPU is handed. `jax.export` lowers for them without a device, so nothing here runs."""

import functools
import math
import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtucker as jt
from jaxtucker.driver.listener import Listener
from jaxtucker.solvers.job import describe


@functools.cache
def observations(shape, count):
    flat = np.random.default_rng(0).choice(math.prod(shape), count, replace=False)
    indices = np.column_stack(np.unravel_index(np.sort(flat), shape))
    return jt.Observations.from_coo(indices, np.ones(count, np.float32), shape)


def start(shape, rank):
    return jt.TuckerTensor(
        np.ones((rank,) * len(shape), np.float32), [np.eye(n, rank, dtype=np.float32) for n in shape]
    )


def lowered(function, platforms, *args):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    return jax.export.export(flat, platforms=platforms)(*leaves).mlir_module()


def trips(module):
    """The sum of the loops' lengths. Each is a scan, whose condition compares a counter with a constant."""
    total = 0
    for loop in re.finditer(
        r"stablehlo\.while.*\n\s*cond \{\n(?:.*constant.*\n)?.* LT, %\w+, (%\w+)", module
    ):
        total += int(re.findall(rf"{loop[1]} = stablehlo.constant dense<(\d+)>", module[: loop.end()])[-1])
    assert total >= module.count("stablehlo.while")
    return total


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("rank", [6, 20])
@pytest.mark.parametrize("shape", [(400,) * 3, (2000,) * 3, (100,) * 4], ids=str)
def test_a_gradient_takes_few_loop_trips(shape, rank, platform):
    gradient = jax.value_and_grad(lambda x, obs: jt.completion_loss(obs)(x))
    x, obs = start(shape, rank), observations(shape, 640_000)
    assert trips(lowered(gradient, [platform], x, obs)) <= 16
    assert trips(lowered(lambda x, indices: x.entries(indices), [platform], x, obs.indices)) <= 16


def test_the_kernels_for_a_cpu_would_take_many():
    obs = observations((400,) * 3, 640_000).with_kernels("cpu")
    gradient = jax.grad(lambda x, obs: jt.completion_loss(obs)(x))
    assert trips(lowered(gradient, ["cuda"], start(obs.shape, 20), obs)) > 16


def own_objective(obs):
    """With a product that asks for no precision."""
    return lambda x: jnp.cosh(obs.entries(x) - obs.values) @ obs.values


def own_preconditioner(g):
    return g.replace(factors=tuple(w @ (2 * jnp.eye(w.shape[1], dtype=w.dtype)) for w in g.factors))


SOLVES = {
    "GRAP": (jt.GRAP(angle=0.1), jt.completion_loss),
    "RFGRAP": (jt.RFGRAP(), own_objective),
    "RGD": (jt.RGD(preconditioner=own_preconditioner), own_objective),
    "RCG": (jt.RCG(preconditioner="diagonal"), jt.completion_loss),
    "GaussNewton": (jt.GaussNewton(), lambda obs: jt.completion_loss(obs) + jt.singular_value_penalty(1.0)),
    "TrustRegion": (jt.TrustRegion(), own_objective),
    "TRAM": (jt.TRAM(), jt.completion_loss),
    "TRAM, own objective": (jt.TRAM(), own_objective),
    "TRAM.paper": (jt.TRAM.paper(), own_objective),
    "TRAM.practical": (jt.TRAM.practical(), jt.completion_loss),
    "minibatches": (jt.Optax(optax.adam(0.1), batch_size=8), jt.completion_loss),
    "L-BFGS": (jt.Optax(optax.lbfgs(0.1, linesearch=None)), own_objective),
}


@pytest.mark.parametrize("name", SOLVES)
def test_no_product_has_default_precision(name):
    solver, objective = SOLVES[name]
    obs = observations((12, 11, 10), 701) if name == "GRAP" else observations((300, 250), 2001)
    f = objective(obs)
    module = lowered(lambda x: jt.minimize(f, x, solver).tensor, ["cuda", "tpu"], start(obs.shape, 2))
    dots = re.findall(r"stablehlo\.dot.*", module)
    assert dots
    assert [dot for dot in dots if "precision = [HIGHEST, HIGHEST]" not in dot] == []


@pytest.mark.parametrize("shape", [(400,) * 3, (2000,) * 3], ids=str)
def test_arranged_entries_hold_no_layout_for_a_cpu_and_are_not_sorted_again(shape):
    obs = observations(shape, 640_000).with_kernels("accelerator")
    assert sum(a.nbytes for a in jax.tree.leaves(obs)) <= 20 * obs.count
    gradient = jax.grad(lambda x, obs: jt.completion_loss(obs)(x))
    assert "stablehlo.sort" not in lowered(gradient, ["cuda"], start(shape, 6), obs)
    again, original = obs.with_kernels("auto"), observations(shape, 640_000)
    jax.tree.map(np.testing.assert_array_equal, again, original)


def test_float64_on_a_tpu_is_warned_of(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.warns(UserWarning, match="TPU has no float64"):
        jax.eval_shape(lambda x: jt.minimize(jt.TuckerTensor.norm, x), start((3, 3), 1).astype(float))


@pytest.mark.parametrize("callback", [None, print])
def test_only_a_callback_gets_the_tensor(callback):
    report = Listener(describe, callback, False, 1).wanted((1, start((3, 3), 1)))
    assert report[0] == 1 and (report[1] is None) == (callback is None)
