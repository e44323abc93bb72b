"""A forward, for programs that import from here."""

from jaxtucker.completion.labelled import LabelledCompletion  # noqa: F401
