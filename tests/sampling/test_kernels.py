"""`Observations.entries` and its derivatives, on every arrangement of the kernels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import assert_close

import jaxtucker as jt
from jaxtucker.sampling import blocks, dense, fibres, layout, wide

# Shape, rank and count select the arrangement: dense products for well-filled tensors, fibres for those
# with several entries in each, and for sparser ones slice blocks, which are unrolled
# at small ranks and batched products at large ones.
CASES = {
    "dense-2": ((9, 7), (3, 3), 40),
    "dense-3": ((7, 6, 5), (3, 2, 4), 100),
    "dense-4": ((5, 1, 4, 3), (2, 1, 3, 2), 40),
    "dense-5": ((3, 4, 3, 2, 3), (2, 3, 1, 2, 2), 100),
    "fibres-2": ((400, 300), (3, 3), 700),
    "fibres-3": ((20, 500, 12), (2, 3, 2), 700),
    "fibres-4": ((5, 4, 6, 900), (3, 2, 3, 14), 701),
    "fibres-wide": ((700, 11, 10), (50, 8, 7), 700),
    "fibres-crowded-3": ((300, 40, 200), (3, 2, 4), 700),
    "fibres-crowded-4": ((50, 30, 20, 60), (17, 3, 16, 15), 700),
    "fibres-tabled-3": ((20, 500, 12), (2, 3, 2), 13_000),
    "fibres-tabled-wide": ((3000, 8, 7), (36, 6, 7), 5000),
    "unrolled-2": ((400, 500), (3, 3), 700),
    "unrolled-3": ((60, 50, 40), (2, 3, 2), 700),
    "unrolled-4": ((30, 20, 25, 15), (2, 1, 3, 2), 700),
    "unrolled-5": ((12, 11, 10, 9, 8), (2, 1, 2, 2, 2), 700),
    "products-2": ((400, 500), (260, 260), 700),
    "products-3": ((60, 50, 40), (18, 17, 16), 700),
    "products-4": ((30, 20, 25, 15), (8, 7, 6, 7), 700),
    "products-5": ((12, 11, 10, 9, 8), (5, 4, 5, 4, 4), 700),
    "segments-unrolled": ((24, 22, 20, 21), (2, 1, 2, 1), 4001),
    "segments-products": ((24, 22, 20, 21), (8, 7, 6, 7), 4001),
    "skewed": ((500, 400, 300), (2, 2, 2), 700),
    "singletons": ((70_000, 900, 800), (2, 2, 2), 700),
    "one-entry": ((60, 50, 40), (2, 2, 2), 1),
}
EACH_ARRANGEMENT = [
    "dense-3",
    "fibres-3",
    "fibres-crowded-3",
    "fibres-tabled-3",
    "unrolled-3",
    "products-3",
    "segments-unrolled",
]


def positions(rng, name, shape, count):
    if name == "singletons":
        return np.stack([n - 1 - rng.choice(n, count, replace=False) for n in shape], axis=1)
    indices = ref.random_indices(rng, shape, count)
    if "crowded" in name:
        along = indices[:, 1]
        indices = indices[rng.integers(41, size=count)]
        indices[:, 1] = along
        indices = rng.permutation(np.unique(indices, axis=0))
    if name == "skewed":
        indices[: count // 2, 0], indices[count // 3 :, 2] = 7, shape[2] - 1
        indices = rng.permutation(np.unique(indices, axis=0))
    return indices


class Case:
    """Observations, a point, a direction, and NumPy's results for Σₑ valuesₑ sin(Xₑ)."""

    def __init__(self, name, dtype=np.float64):
        shape, rank, count = CASES[name]
        rng = np.random.default_rng(0)
        self.indices = positions(rng, name, shape, count)
        self.values = rng.standard_normal(len(self.indices))
        with pytest.MonkeyPatch.context() as patch:
            if name.startswith("segments"):
                patch.setattr(layout, "_SEGMENT_LENGTH", 1000)
            if "tabled" in name:
                patch.setattr(fibres, "_TABLED", 0)
            self.obs = jt.Observations.from_coo(self.indices, self.values.astype(dtype), shape)
        pairs = [ref.random_parts(rng, shape, rank) for _ in range(2)]
        self.at, self.along = ([core / core.size**0.5, *factors] for core, factors in pairs)
        self.x, self.dx = (
            jt.TuckerTensor(g.astype(dtype), [u.astype(dtype) for u in us])
            for g, *us in (self.at, self.along)
        )

    def entries(self, parts):
        return ref.entries(parts[0], parts[1:], self.indices)

    def gradient(self, parts):
        weights = self.values * np.cos(self.entries(parts))
        return ref.entries_gradient(parts[0], parts[1:], self.indices, weights)

    def derivative(self, function):
        """A finite difference along the imaginary axis, which is exact to rounding."""
        moved = [a + 1e-30j * b for a, b in zip(self.at, self.along, strict=True)]
        return jax.tree.map(lambda a: 1e30 * a.imag, function(moved))


case_for = functools.cache(Case)


def loss(x, obs):
    return jnp.sum(obs.values * jnp.sin(obs.entries(x)))


def assert_parts(x, expected, tol=1e-10):
    for actual, part in zip([x.core, *x.factors], expected, strict=True):
        assert_close(actual, part, tol)


@jax.jit
def first_order(x, dx, obs):
    return *jax.jvp(obs.entries, (x,), (dx,)), jax.grad(loss)(x, obs)


@jax.jit
def hessian_product(x, dx, obs):
    return jax.jvp(lambda y: jax.grad(loss)(y, obs), (x,), (dx,))[1]


@pytest.mark.parametrize("name", CASES)
def test_each_case_takes_the_arrangement_it_is_named_for(name):
    module, data = case_for(name).obs._pattern.kernels(CASES[name][1])
    assert module is {"dense": dense, "fibres": fibres}.get(name.partition("-")[0], blocks)
    assert module is not blocks or (len(data.slot) > 1) == name.startswith("segments")
    assert module is not fibres or bool(data.tables) == ("tabled" in name)


@pytest.mark.parametrize("name", CASES)
def test_value_jvp_and_gradient(name):
    case = case_for(name)
    entries, tangent, gradient = first_order(case.x, case.dx, case.obs)
    assert_close(entries, case.entries(case.at))
    assert_close(tangent, case.derivative(case.entries))
    assert_parts(gradient, case.gradient(case.at))


@pytest.mark.parametrize("name", ["unrolled-2", "fibres-3", "fibres-4", "unrolled-5", "skewed", "one-entry"])
def test_the_arrangement_for_accelerators(name, monkeypatch):
    monkeypatch.setattr(wide, "ACCELERATOR_CHUNK", 1700)
    case = case_for(name)
    obs = case.obs.with_kernels("accelerator")
    assert obs._pattern.kernels(case.x.rank, "accelerator")[0] is wide
    entries, tangent, gradient = first_order(case.x, case.dx, obs)
    assert_close(entries, case.entries(case.at))
    assert_close(tangent, case.derivative(case.entries))
    assert_parts(gradient, case.gradient(case.at))
    assert_parts(hessian_product(case.x, case.dx, obs), case.derivative(case.gradient))


def test_unknown_kernels_are_refused():
    with pytest.raises(ValueError, match=r"one of .*'accelerator'.* not 'gpu'"):
        case_for("dense-2").obs.with_kernels("gpu")


@pytest.mark.parametrize("name", ["dense-3", "unrolled-2", "products-3"])
def test_float32(name):
    case = Case(name, np.float32)
    entries, tangent, gradient = first_order(case.x, case.dx, case.obs)
    assert entries.dtype == tangent.dtype == gradient.dtype == np.float32
    assert_close(entries, case.entries(case.at), 1e-5)
    assert_close(tangent, case.derivative(case.entries), 1e-5)
    assert_parts(gradient, case.gradient(case.at), 1e-4)


@pytest.mark.parametrize("name", EACH_ARRANGEMENT)
def test_hessian_vector_product(name):
    case = case_for(name)
    assert_parts(hessian_product(case.x, case.dx, case.obs), case.derivative(case.gradient))


@pytest.mark.parametrize("name", ["dense-2", "unrolled-2"])
def test_hessian_vector_product_by_two_reverse_passes(name):
    def slope(x, dx, obs):
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, jax.grad(loss)(x, obs), dx)))

    case = case_for(name)
    assert_parts(jax.jit(jax.grad(slope))(case.x, case.dx, case.obs), case.derivative(case.gradient))


@pytest.mark.parametrize("name", EACH_ARRANGEMENT)
def test_vmap_and_its_gradient(name):
    def total(batch, obs):
        entries = jax.vmap(obs.entries)(batch)
        return jnp.sum(obs.values[None] * jnp.sin(entries)), entries

    case = case_for(name)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), case.x, case.dx)
    gradient, entries = jax.jit(jax.grad(total, has_aux=True))(batch, case.obs)
    assert_close(entries, [case.entries(case.at), case.entries(case.along)])
    assert_parts(gradient, zip(case.gradient(case.at), case.gradient(case.along), strict=True))


@pytest.mark.parametrize("name", ["dense-2", "unrolled-2"])
def test_vmap_of_the_gradient_over_values(name):
    case = case_for(name)
    gradients = jax.jit(jax.vmap(lambda values: jax.grad(loss)(case.x, case.obs.with_values(values))))
    expected = [[part, -2 * part] for part in case.gradient(case.at)]
    assert_parts(gradients(np.stack([case.values, -2 * case.values])), expected)


def test_more_positions_than_int32_counts_without_x64():
    with jax.enable_x64(False) if hasattr(jax, "enable_x64") else jax.experimental.disable_x64():
        case = Case("singletons", np.float32)
        entries = case.obs.entries(case.x)
    assert_close(entries, case.entries(case.at), 1e-5)


@pytest.mark.parametrize("count", [2000, 50_000])
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("uniform", (300, 300, 300)),
        ("skewed", (10**5, 10**5, 10**5)),
        ("singletons", (10**9, 10**6, 10**5)),
    ],
)
def test_the_layout_is_linear_in_the_entries(rng, name, shape, count):
    indices = positions(rng, name, shape, count)
    obs = jt.Observations.from_coo(indices, np.ones(len(indices)), shape)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(obs)) < 200 * obs.count


def test_the_gradient_needs_no_memory_of_count_times_rank(rng):
    shape, count = (900, 900, 900), 200_000
    obs = jt.Observations.from_coo(ref.random_indices(rng, shape, count), np.ones(count), shape)
    x = jt.TuckerTensor(*ref.random_parts(rng, shape, (30, 30, 30)))
    compiled = jax.jit(jax.grad(loss)).lower(x, obs).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 15 * count
