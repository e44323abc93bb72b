"""A forward, for programs that import from here."""

from jaxtucker.completion.complete import complete  # noqa: F401
