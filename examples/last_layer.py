"""A small network trained end to end through a pgem fit, which is its last layer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pgem


def features(layer, X):
    return jnp.tanh(X @ layer["weights"] + layer["biases"])


def head(layer, X, y):
    return pgem.fit(features(layer, X), y, penalty=pgem.Ridge(1.0))


def main(steps=200):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 2))
    y = 1.0 * (np.hypot(*X.T) < 1.2)  # a disc, which no line separates
    (X_fit, X_tune, X_test), (y_fit, y_tune, y_test) = np.split(X, 3), np.split(y, 3)

    def loss(layer):
        logits = pgem.linear_predictor(head(layer, X_fit, y_fit), features(layer, X_tune))
        return optax.sigmoid_binary_cross_entropy(logits, y_tune).mean()

    optimizer = optax.adam(0.05)

    def step(carry, _):
        layer, memory = carry
        change, memory = optimizer.update(jax.grad(loss)(layer), memory)
        return (optax.apply_updates(layer, change), memory), None

    def accuracy(layer):
        chances = pgem.predict(head(layer, X_fit, y_fit), features(layer, X_test))
        return float(np.mean((chances > 0.5) == y_test))

    start = {
        "weights": jnp.asarray(rng.normal(0, 0.3, (2, 8))),
        "biases": jnp.asarray(rng.normal(0, 0.1, 8)),
    }
    (trained, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=steps)
    return accuracy(start), accuracy(trained)


if __name__ == "__main__":
    print("test accuracy: {:.1%} -> {:.1%}".format(*main()))
