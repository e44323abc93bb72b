from jaxtucker.completion.labelled import LabelledCompletion  # noqa: F401
