"""Learn the weight of a smoothness penalty by gradient descent on the validation error."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxtucker as jt


@jax.jit
@jax.value_and_grad
def log_validation_error(
    log_weight: jax.Array, train: jt.Observations, validation: jt.Observations, start: jt.TuckerTensor
) -> jax.Array:
    """Solve with this weight, and score the result. The derivative goes through `minimize`."""
    f = jt.completion_loss(train) + jt.smoothness_penalty(jnp.exp(log_weight), mode=0)
    return jnp.log(validation.relative_error(jt.minimize(f, start, jt.RCG()).tensor))


def run(steps: int = 25, learning_rate: float = 40.0, noise: float = 0.5) -> dict:
    """The learned weight and its validation error, beside the first and the best of a grid."""
    rng, shape = np.random.default_rng(0), (100, 8, 8)
    t = np.linspace(0, 1, shape[0])
    waves = np.stack([np.sin(2 * np.pi * t), np.cos(3 * np.pi * t)], axis=1)
    truth = np.asarray(jt.random_tucker(jax.random.key(0), shape, 2).with_factor(0, waves).to_dense())
    data = truth / truth.std() + noise * rng.standard_normal(shape)
    draw = rng.random(shape)
    train, validation = (jt.Observations.from_dense(data, mask) for mask in (draw < 0.15, draw > 0.7))
    problem = train, validation, jt.spectral_start(train, 2)

    log_weight, errors = np.log(0.02), []
    for _ in range(steps):
        value, slope = log_validation_error(log_weight, *problem)
        errors.append(float(np.exp(value)))
        log_weight -= learning_rate * float(slope)

    def error(log_weight: float) -> float:
        return float(np.exp(log_validation_error(log_weight, *problem)[0]))

    grid_error, grid_weight = min((error(np.log(w)), float(w)) for w in np.logspace(-2, 2, 17))
    return {
        "first_error": errors[0],
        "weight": float(np.exp(log_weight)),
        "error": error(log_weight),
        "grid_weight": grid_weight,
        "grid_error": grid_error,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(run())
