"""A forward, for programs that import from here."""

from jaxtucker.completion.lowrank.trials import Trial  # noqa: F401
