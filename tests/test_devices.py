"""Sharded entries on four devices and in two processes, and lowering for accelerators.

Devices are fixed when JAX starts, so this file also runs as a script, which prints its findings as JSON.
"""

import functools
import json
import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
import reference as ref

import jaxtucker as jt

KERNELS = {"dense": ((12, 11, 10), 701), "fibres": ((300, 250), 8001), "blocks": ((50, 45, 40), 4001)}
SOLVERS = {
    "TRAM": jt.TRAM(preconditioner="diagonal"),
    "GaussNewton": jt.GaussNewton(linear_steps=4),
    "TrustRegion": jt.TrustRegion(linear_steps=4),
    "minibatches": jt.Optax(optax.sgd(0.5), batch_size=32),
}
COLLECTIVE = r"= (.*?) (?:all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\("


def problem(shape, count):
    """Entries in random order, and a start of rank 2."""
    rng, rank = np.random.default_rng(0), (2,) * len(shape)
    indices = np.column_stack(np.unravel_index(rng.permutation(math.prod(shape))[:count], shape))
    values = ref.entries(*ref.random_parts(rng, shape, rank), indices) + 0.01 * rng.standard_normal(count)
    entries = indices, values, rng.uniform(0.5, 2, count)
    return entries, jt.TuckerTensor(*ref.random_parts(rng, shape, rank))


def observations(entries, shape, rows=slice(None)):
    indices, values, weights = (a[rows] for a in entries)
    return jt.Observations.from_coo(indices, values, shape, weights=weights)


def gap(actual, expected):
    """The largest relative difference between two trees of arrays."""
    pairs = zip(*(map(np.asarray, jax.tree.leaves(tree)) for tree in (actual, expected)), strict=True)
    return max(float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs)


@jax.jit
def derivatives(obs, x):
    """The loss, its gradient and a product with its Hessian, which between them use every kernel."""
    return jax.jvp(jax.value_and_grad(jt.completion_loss(obs)), (x,), (x,))


def solve(obs, x0, solver):
    solution = jt.minimize(jt.completion_loss(obs), x0, solver, max_steps=8)
    return solution.history.value, solution.tensor.to_dense()


def compare_kernels(name, rows=slice(None)):
    shape, count = KERNELS[name]
    entries, x = problem(shape, count)
    sharded = observations(entries, shape, rows).shard()
    kernels = {"NoneType": "dense", "Fibres": "fibres", "Layout": "blocks"}[
        type(sharded._pattern.layout).__name__
    ]
    return {
        "kernels": kernels,
        "count": sharded.count,
        "devices": len(sharded.values.sharding.device_set),
        "gap": gap(derivatives(sharded, x), derivatives(observations(entries, shape), x)),
    }


def compare_solves(solver):
    shape, count = KERNELS["fibres"]
    entries, x0 = problem(shape, count)
    sharded = observations(entries, shape).shard()
    compiled = jax.jit(solve).lower(sharded, x0, solver).compile()
    arrays = re.findall(r"\w\[([\d,]*)\]", " ".join(re.findall(COLLECTIVE, compiled.as_text())))
    found = {"largest message": max(math.prod(map(int, re.findall(r"\d+", sizes))) for sizes in arrays)}
    # Padding changes which entries a minibatch draws.
    if not isinstance(solver, jt.Optax):
        found["gap"] = gap(compiled(sharded, x0, solver), solve(observations(entries, shape), x0, solver))
    return found


def small(rows=slice(None)):
    return observations(problem((20, 15), 241)[0], (20, 15), rows)


def complete(obs, **options):
    fit = jt.complete(obs, max_rank=2, ordered=(), progress=False, **options)
    return np.asarray(fit.tensor.to_dense()).tolist()


def complete_sharded(rows=slice(None)):
    sharded, refusal = small(rows).shard(), None
    try:
        complete(sharded, max_seconds=0)
    except ValueError as error:
        refusal = str(error)
    return {"result": complete(sharded), "refusal": refusal}


def watched(rows=slice(None)):
    """Solves that call the host, from a start on one device."""
    sharded, seen = small(rows).shard(), []
    x0 = jax.device_put(problem((20, 15), 241)[1], jax.local_devices()[0])

    def callback(progress):
        seen.append(float(sharded.relative_error(progress.tensor)))
        return progress.steps == 3 and jax.process_index() == 0

    f = jt.completion_loss(sharded)
    stopped = jt.minimize(f, x0, callback=callback, progress=True)
    late = jt.minimize(f, stopped, max_seconds=1e-9 if jax.process_index() == 0 else 1e9)
    with pytest.raises(ValueError, match="can deadlock"):
        jax.eval_shape(lambda: jt.minimize(f, x0, progress=True))
    return {"errors": seen, "ends": [[str(s.status), int(s.steps)] for s in (stopped, late)]}


def under_a_mesh_of_one_s_own():
    with jax.set_mesh(mesh := jax.make_mesh((2, 2), ("rows", "columns"))):
        sharded = small().shard(mesh)
        solution = jt.minimize(jt.completion_loss(sharded), jt.spectral_start(sharded, 2))
        return [float(sharded.relative_error(solution.tensor)), float(solution.tensor.to_dense().std())]


def on_four_devices():
    found = {name: compare_kernels(name) for name in KERNELS}
    found |= {name: compare_solves(solver) for name, solver in SOLVERS.items()}
    return found | {"complete": complete_sharded(), "watched": watched(), "mesh": under_a_mesh_of_one_s_own()}


def one_small_solve():
    sharded, x0 = small().shard(), problem((20, 15), 241)[1]
    found, expected = (solve(obs, x0, jt.RCG()) for obs in (sharded, small()))
    return {"devices": len(sharded.values.sharding.device_set), "gap": gap(found, expected)}


def in_a_process(port, process):
    from jaxlib import _jax

    # Left alone, gloo listens on whatever address the host's name has.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address, process = f"127.0.0.1:{port}", int(process)
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

    def share(cut):
        return slice(cut, None) if process else slice(cut)

    shape, count = KERNELS["fibres"]
    entries, x0 = problem(shape, count)
    solved = solve(observations(entries, shape, share(3500)).shard(), x0, jt.RCG(preconditioner="diagonal"))
    return {
        "blocks": compare_kernels("blocks", share(1500)),
        "solve": np.asarray(solved[1])[::30, ::25].tolist(),
        "complete": complete_sharded(share(100)),
        "watched": watched(share(100)),
    }


def launch(devices, *arguments):
    """Run this file once for each list of arguments, all at once. Each output must fit a pipe's buffer."""
    environment = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    } | {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}",
        "PYTHONPATH": str(Path(jt.__file__).parents[1]),
    }
    processes = [
        subprocess.Popen([sys.executable, __file__, *map(str, a)], env=environment, stdout=subprocess.PIPE)
        for a in arguments
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def four():
    return launch(4, [])[0]


@pytest.fixture(scope="module")
def two():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    return launch(1, [port, 0], [port, 1])


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_four_devices_give_the_derivatives_of_one(four, name):
    assert four[name] == {
        "kernels": name,
        "count": KERNELS[name][1],
        "devices": 4,
        "gap": pytest.approx(0, abs=1e-12),
    }


@pytest.mark.slow
def test_four_devices_give_the_solve_of_one(four):
    assert all(four[name]["gap"] < 1e-9 for name in ("TRAM", "GaussNewton", "TrustRegion"))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.slow
def test_no_message_is_larger_than_a_factor(four, name):
    """A factor has 600 numbers, and each device 2001 entries."""
    assert four[name]["largest message"] <= 600


@pytest.mark.slow
def test_two_processes_with_unequal_shares_give_the_result_of_one(two):
    shape, count = KERNELS["fibres"]
    entries, x0 = problem(shape, count)
    expected = solve(observations(entries, shape), x0, jt.RCG(preconditioner="diagonal"))[1]
    for found in two:
        assert found["blocks"] == {
            "kernels": "blocks",
            "count": 4001,
            "devices": 2,
            "gap": pytest.approx(0, abs=1e-12),
        }
        ref.assert_close(found["solve"], expected[::30, ::25], 1e-9)


@pytest.mark.slow
def test_callbacks_bars_and_clocks_on_sharded_entries(four, two):
    alone = jt.minimize(jt.completion_loss(small()), problem((20, 15), 241)[1], max_steps=3)
    errors = np.sqrt(2 * np.asarray(alone.history.value)[1:] / float(small().total(small().values ** 2)))
    for found in (four, *two):
        assert found["watched"] == {
            "errors": pytest.approx(errors),
            "ends": [["STOPPED", 3], ["MAX_SECONDS", 4]],
        }


@pytest.mark.slow
def test_the_caller_s_own_mesh(four):
    alone = jt.minimize(jt.completion_loss(small()), jt.spectral_start(small(), 2)).tensor
    assert four["mesh"] == pytest.approx(
        [float(small().relative_error(alone)), float(alone.to_dense().std())], rel=1e-4
    )


@pytest.mark.slow
def test_complete_on_four_devices(four):
    ref.assert_close(four["complete"]["result"], complete(small()), 1e-6)
    assert four["complete"]["refusal"] is None


@pytest.mark.slow
def test_complete_in_two_processes(two):
    for found in two:
        ref.assert_close(found["complete"]["result"], complete(small()), 1e-6)
        assert "max_seconds" in found["complete"]["refusal"]


def test_two_devices_give_the_solve_of_one():
    assert launch(2, ["small"])[0] == {"devices": 2, "gap": pytest.approx(0, abs=1e-9)}


if __name__ == "__main__":
    work = {0: on_four_devices, 1: lambda _: one_small_solve(), 2: in_a_process}[len(sys.argv) - 1]
    print(json.dumps(work(*sys.argv[1:])))
