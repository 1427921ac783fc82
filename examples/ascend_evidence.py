"""A prior precision for each column, chosen by ascending the evidence. No row is held out."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pgem


def main(steps=100):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 8))
    y = rng.logistic(X[:, :2] @ [1.5, -1.0]) > 0  # the other six columns are noise

    def loss(log_precision):
        return -pgem.log_evidence(X, y, penalty=pgem.Normal(precision=jnp.exp(log_precision)))

    def step(carry, _):
        value, gradient = jax.value_and_grad(loss)(carry[0])
        change, memory = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], change), memory), -value

    optimizer, start = optax.adam(0.2), jnp.zeros(8)
    (end, _), evidence = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return evidence, jnp.exp(end)


if __name__ == "__main__":
    evidence, precisions = main()
    print(
        f"log evidence: {evidence[0]:.1f} -> {evidence[-1]:.1f}; precisions {precisions.round(1)}"
    )
