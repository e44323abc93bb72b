from jaxtucker.completion.lowrank.trials import Trial  # noqa: F401
