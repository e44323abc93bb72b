"""Double precision, strict promotion, repeatable Hypothesis runs, and the solver tests' small problems.

Compiling is most of the suite's time. Both problems therefore fix their shapes, and
vary only what is traced, so that each solver compiles once for each of them.
"""

import gc
import os
import tarfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import settings

import jaxtucker as jt

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Optimizing the machine code costs tiny problems more than it saves. `user_environment` does without this.
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes many small objects, and pytest's deep stacks make source locations costly.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
USER_ENVIRONMENT = dict(os.environ)
if jax.__version_info__[:2] == (0, 10):
    # XLA's older code generator compiles these programs three times as fast. Other versions lack the choice.
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
# Two workers keep both cores busy, and splitting a program's code to compile it in parallel only adds work.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"

settings.register_profile("repeatable", derandomize=True, database=None, deadline=None, max_examples=10)
settings.load_profile("repeatable")


class Problem:
    """A tensor to recover and a start. The metric of a solve holds every iterate as a dense array."""

    shape, rank, max_steps = (12, 11, 10), (3, 3, 2), 400

    def __init__(self):
        rng = np.random.default_rng(0)
        self.truth = ref.dense(*ref.orthonormal_parts(rng, self.shape, self.rank))
        self.noisy = self.truth + 0.01 * rng.standard_normal(self.shape)
        self.x0 = self.start(self.rank)

    def start(self, rank, seed=1):
        """A random tensor of this rank, padded with zeros to the bound."""
        return self.padded(*ref.orthonormal_parts(np.random.default_rng(seed), self.shape, rank))

    def padded(self, core, factors):
        return jt.TuckerTensor(*ref.pad(core, factors, self.rank))

    def minimize(self, f, x0, solver, **options):
        x0 = self.x0 if x0 is None else x0
        return jt.minimize(
            f, x0, solver, max_steps=self.max_steps, metric=jt.TuckerTensor.to_dense, **options
        )


class Completion(Problem):
    """Completion from half of the entries. The mask is given as weights, which are traced."""

    def __init__(self):
        super().__init__()
        self.mask = np.random.default_rng(2).random(self.shape) < 0.5

    def solve(self, solver=None, *, data=None, mask=None, x0=None, **options):
        data, mask = self.truth if data is None else data, self.mask if mask is None else mask
        f = jt.completion_loss(jt.Observations.from_dense(data, weights=1.0 * mask))
        tolerances = {"error_tol": 1e-10, "change_tol": 0.0, "gradient_tol": 0.0}
        return self.minimize(f, x0, solver, **tolerances | options)


def _distance(x, target, scale, quartic, radius, slope):
    dense = x.to_dense()
    residual = dense - target
    value = scale * jnp.sum(residual**2 / 2 + quartic * residual**4)
    value = slope * value + jax.lax.stop_gradient((1 - slope) * value)
    return jnp.where(jnp.linalg.norm(dense) <= radius, value, jnp.nan)


class Approximation(Problem):
    """A plain function: scale · Σ (R²/2 + quartic · R⁴) for R = X − target.

    It is NaN where ‖X‖ > `radius`, and its gradient is wrong by the factor `slope`.
    """

    def solve(
        self, solver=None, *, target=None, x0=None, scale=1, quartic=0, radius=np.inf, slope=1, **options
    ):
        args = (self.truth if target is None else target, *map(float, (scale, quartic, radius, slope)))
        return self.minimize(_distance, x0, solver, args=args, **{"gradient_tol": 0.0} | options)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled kernel takes memory mappings, and XLA crashes at Linux's limit of 65,530 of them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compiled(caplog):
    """A function that lists the programs that were compiled since it was last called."""

    def names():
        found = [r.getMessage().split()[1] for r in caplog.records if r.getMessage().startswith("Compiling")]
        caplog.clear()
        return found

    with jax.log_compiles():
        yield names


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def graph_file(rng):
    """A function that writes a knowledge graph, in which each relation maps one of 8 groups to another."""

    def write(path):
        head, relation, tail = np.indices((40, 10, 40)).reshape(3, -1)
        facts = rng.permutation(np.c_[head, relation, tail][(head + relation - tail) % 8 == 0])
        with tarfile.open(path, "w:gz") as archive:
            for part, rows in zip(("train", "valid", "test"), np.split(facts, [1700, 1850]), strict=True):
                np.savetxt(path.with_name(f"{part}.txt"), rows, "e%d\tr%d\te%d")
                archive.add(path.with_name(f"{part}.txt"), f"{part}.txt")
        return path

    return write


@pytest.fixture(scope="session")
def completion():
    return Completion()


@pytest.fixture(scope="session")
def approximation():
    return Approximation()


@pytest.fixture(scope="session")
def user_environment(tmp_path_factory):
    """For a new process that compiles as a user's does. Such processes share compiled programs."""
    return USER_ENVIRONMENT | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("compiled"))}


@pytest.fixture(scope="session")
def plain_environment(tmp_path_factory):
    """For a new process with JAX's default precision, which compiles quickly."""
    return os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("compiled")),
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "MPLBACKEND": "agg",
    }
