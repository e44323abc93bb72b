"""The test error of every solver on the paper's problem in float32."""

import jax
import optax

import jaxtucker as jt
from experiments.problems import synthetic

RATE = 0.01
SOLVERS: dict[str, jt.Solver] = {
    "GRAP": jt.GRAP(),
    "RFGRAP": jt.RFGRAP(),
    "RGD": jt.RGD(),
    "RCG": jt.RCG(),
    "GaussNewton": jt.GaussNewton(),
    "TrustRegion": jt.TrustRegion(),
    "TRAM": jt.TRAM(),
    "TRAM.paper": jt.TRAM.paper(),
    "TRAM.practical": jt.TRAM.practical(),
    # The loss's curvature along a tangent vector is about the sampling rate.
    "Optax, SGD": jt.Optax(optax.sgd(0.8 / RATE)),
    "Optax, default": jt.Optax(),
    "Optax, Adam": jt.Optax(optax.adam(optax.cosine_decay_schedule(0.02, 300), b1=0.7)),
}


def main() -> None:
    train, test = synthetic(rate=RATE)
    x0 = jt.random_tucker(jax.random.key(1), train.shape, 6)
    print(f"| Solver | Test error in {train.dtype} | Steps |\n|---|---|---|")
    runs = [(name, solver, x0) for name, solver in SOLVERS.items()]
    for name in ("Optax, default", "Optax, Adam"):
        runs.append((f"{name}, from `spectral_start`", SOLVERS[name], jt.spectral_start(train, 6)))
    for name, solver, start in runs:
        sol = jt.minimize(jt.completion_loss(train), start, solver, max_steps=300)
        print(f"| {name} | {test.relative_error(sol.tensor):.1e} | {sol.steps} |", flush=True)


if __name__ == "__main__":
    main()
