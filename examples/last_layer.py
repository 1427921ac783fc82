"""An Equinox network, trained by optax through a pgem fit that is its last layer."""

import equinox as eqx
import jax
import numpy as np
import optax

import pgem


def head(network, X, y):
    return pgem.fit(jax.vmap(network)(X), y, penalty=pgem.Ridge(1.0))


def main(steps=200):
    X = np.random.default_rng(0).standard_normal((900, 2))
    y = 1.0 * (np.hypot(*X.T) < 1.2)  # a disc, which no line separates
    (X_fit, X_tune, X_test), (y_fit, y_tune, y_test) = np.split(X, 3), np.split(y, 3)

    def loss(network):
        fit = head(network, X_fit, y_fit)
        return -pgem.log_prob(fit, jax.vmap(network)(X_tune), y_tune).mean()

    def accuracy(network):
        chances = pgem.predict(head(network, X_fit, y_fit), jax.vmap(network)(X_test))
        return float(np.mean((chances > 0.5) == y_test))

    @eqx.filter_jit
    def step(network, memory):
        change, memory = optimizer.update(eqx.filter_grad(loss)(network), memory)
        return eqx.apply_updates(network, change), memory

    network = eqx.nn.MLP(2, 4, 8, 1, jax.nn.tanh, key=jax.random.key(0))
    optimizer, before = optax.adam(0.03), accuracy(network)
    memory = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, memory = step(network, memory)
    return before, accuracy(network)


if __name__ == "__main__":
    print("test accuracy: {:.1%} -> {:.1%}".format(*main()))
