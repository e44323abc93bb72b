"""The bounds on the rank that `complete` goes through. Each new one is compiled, so there are few."""

import math
from collections.abc import Sequence

import numpy as np

from jaxtucker.completion.basics.host_tucker import HostTucker
from jaxtucker.sampling import dense, fibres
from jaxtucker.tensor.checks import Shape, dimension, others, possible_rank

# A bound grows by at most this factor at a time.
_GROWTH = 4
# The `step_cost` may reach `_FIRST_COST` at the first bound, and `_MOST_COST` at any. Below `_EASY_COST`, a
# narrower bound would not repay its compiling.
_FIRST_COST, _EASY_COST, _MOST_COST = 25e6, 60e6, 200e6


def step_cost(shape: Shape, count: int, bound: Sequence[int]) -> float:
    """Estimate a step's work, in units of about a nanosecond. Budgets use it in place of a clock."""
    if fibres.suits(shape, count):
        per_entry = 30.0 + 3 * bound[fibres.long_mode(shape)]
    else:
        per_entry = 30 + sum(min(r, 100 + r / 5) for r in (others(bound, k) for k in range(len(shape)))) / 2
    per_entry = min(per_entry, 30 + dense.cost(shape, tuple(bound), count) / count / 2)
    doubled = [min(2 * r, n) for r, n in zip(bound, shape, strict=True)]
    small = sum(n * r**2 / 2 + r**3 for n, r in zip(shape, doubled, strict=True))
    return count * per_entry + math.prod(doubled) * (100 + sum(doubled)) / 2 + small + 1e6


def _lowered(
    shape: Shape, count: int, wanted: Sequence[int], least: Sequence[int], most_cost: float
) -> Shape:
    """Lower the largest ranks, but not below `least`, until a step is affordable."""
    bound = list(possible_rank(wanted))
    allowed = max(most_cost, 1.5 * step_cost(shape, count, least))
    while step_cost(shape, count, bound) > allowed or dimension(shape, bound) > max(4 * count, 2**16):
        open_modes = [k for k, r in enumerate(bound) if r > least[k]]
        if not open_modes:
            break
        mode = max(open_modes, key=lambda k: bound[k])
        bound[mode] = max(bound[mode] * 9 // 10, least[mode])
    return possible_rank(bound)


def first_bound(shape: Shape, count: int, limit: Shape) -> Shape:
    """Return the whole of `limit` if a step there is cheap, and else a modest part of it."""
    if step_cost(shape, count, possible_rank(limit)) <= _FIRST_COST and math.prod(shape) <= 50 * count:
        return possible_rank(limit)
    least = [min(r, max(2, round(512 ** (1 / len(shape))) if len(shape) > 2 else 8)) for r in limit]
    return _lowered(
        shape, count, [min(r, 2 * s) for r, s in zip(limit, least, strict=True)], least, _FIRST_COST
    )


def next_bound(shape: Shape, count: int, limit: Shape, bound: Shape, needed: Shape) -> Shape | None:
    """Grow the modes that need most of their bound and shrink the others.

    Return `None` if that gains little.
    """
    full = [4 * r > 3 * b for r, b in zip(needed, bound, strict=True)]
    least = [b if f else min(b, r + 1 + r // 2) for r, b, f in zip(needed, bound, full, strict=True)]
    wanted = [min(_GROWTH * r, most) if f else r for r, most, f in zip(least, limit, full, strict=True)]
    new = _lowered(shape, count, wanted, least, _MOST_COST)
    everywhere = possible_rank([min(_GROWTH * b, most) for b, most in zip(bound, limit, strict=True)])
    if any(full) and step_cost(shape, count, everywhere) <= _EASY_COST:
        new = _lowered(shape, count, everywhere, bound, _EASY_COST)
    larger = any(r > 1.2 * b or r == most > b for r, b, most in zip(new, bound, limit, strict=True))
    cheaper = step_cost(shape, count, bound) > max(_EASY_COST, 2 * step_cost(shape, count, new))
    return new if larger or cheaper else None


def resized(x: HostTucker, bound: Shape, dtype: np.dtype, rng: np.random.Generator) -> HostTucker:
    """Bring an iterate to another bound and `dtype`, with faint random components where it had none."""
    core = np.asarray(x.core, float)[tuple(map(slice, bound))]
    present = np.abs(core[core != 0])
    faint = 0.0
    if present.size:
        # New components lie well below the weakest one, and well above what counts as rounding.
        weakest = 0.01 * np.median(present) * present.size**0.5
        faint = (weakest + 1e3 * np.finfo(dtype).eps * present.max()) / math.prod(bound) ** 0.5
    core = np.pad(core, [(0, b - r) for b, r in zip(bound, core.shape, strict=True)])
    core = np.where(core == 0, faint * rng.standard_normal(bound), core)
    factors = []
    for u, b in zip(x.factors, bound, strict=True):
        kept = np.asarray(u, float)[:, :b]
        new = np.linalg.qr(np.hstack([kept, rng.standard_normal((len(kept), b - kept.shape[1]))]))[0]
        factors.append(np.hstack([kept, new[:, kept.shape[1] :]]).astype(dtype))
    return HostTucker(core.astype(dtype), tuple(factors))
