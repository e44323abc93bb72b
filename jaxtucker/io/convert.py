"""A forward, for programs that import from here."""

from jaxtucker.adapters.convert import as_observations, as_tucker, to_pyttb, to_tensorly  # noqa: F401
