from jaxtucker.completion.complete import complete  # noqa: F401
