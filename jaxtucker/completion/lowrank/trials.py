"""`Trial`: the record of one fit, as `Completion.path` lists them."""

from typing import NamedTuple

from jaxtucker.tensor.checks import Shape


class Trial(NamedTuple):
    """One fit on the path of the search for the low-rank model.

    Attributes:
        stage: What was being chosen.
        bound: The bound on the rank.
        rank: The rank, without offsets.
        penalty: For each mode, as in `complete`.
        smoothness: For each ordered mode, as in `complete`.
        power: As in `complete`.
        offsets: Whether offsets were used.
        flat: As in `complete`.
        error: The relative error on the validation entries.
        accepted: Whether the search went on from here.
    """

    stage: str
    bound: Shape
    rank: Shape
    penalty: tuple[float, ...]
    smoothness: dict[int, float]
    power: float
    offsets: bool
    flat: tuple[int, ...]
    error: float
    accepted: bool
