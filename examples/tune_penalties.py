"""One ridge strength for each column, tuned by gradient descent on the validation loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pgem


def main(steps=60):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1200, 20))
    y = 1.0 * (rng.logistic(X[:, :3] @ [2.0, -2.0, 1.5]) > 0)  # 17 columns are noise

    def validation_loss(log_strengths):
        fit = pgem.fit(X[:150], y[:150], penalty=pgem.Ridge(1.0, jnp.exp(log_strengths)))
        return optax.sigmoid_binary_cross_entropy(
            pgem.linear_predictor(fit, X[150:]), y[150:]
        ).mean()

    optimizer = optax.adam(0.2)

    def step(carry, _):
        log_strengths, memory = carry
        loss, gradient = jax.value_and_grad(validation_loss)(log_strengths)
        change, memory = optimizer.update(gradient, memory)
        return (log_strengths + change, memory), loss

    start = jnp.zeros(20)
    (tuned, _), losses = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return losses, jnp.exp(tuned)


if __name__ == "__main__":
    losses, strengths = main()
    print(f"validation loss: {losses[0]:.4f} -> {losses[-1]:.4f}")
    print(
        f"median strength: {jnp.median(strengths[:3]):.2f} for signal, "
        f"{jnp.median(strengths[3:]):.0f} for noise"
    )
