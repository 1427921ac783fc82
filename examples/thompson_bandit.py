"""A contextual bandit by Thompson sampling: one online EM for each arm, under `vmap` and `scan`."""

import functools

import jax
import jax.numpy as jnp

import pgem

ARMS, FEATURES = 8, 2


@functools.partial(jax.jit, static_argnames="rounds")
def play(key, explores, rounds=1000):
    """The arms' last fits, and for each round the context, the arm, the reward and the regret."""
    world, key = jax.random.split(key)
    truth = jax.random.normal(world, (ARMS, FEATURES))
    prior = pgem.online.init(FEATURES, penalty=pgem.Ridge(1.0), intercept=False)
    arms = jnp.arange(ARMS)

    def one_round(states, key):
        for_context, for_belief, for_reward = jax.random.split(key, 3)
        x = jax.random.uniform(for_context, (FEATURES,)).at[0].set(1)
        fits = pgem.online.finalize(states, "observed")
        arm = jnp.argmax(jnp.where(explores, fits.draw(for_belief).coef, fits.coef) @ x)
        chances = jax.nn.sigmoid(truth @ x)
        reward = jax.random.bernoulli(for_reward, chances[arm])

        def learn(state, was_played):  # the other arms get the row at a weight of 0
            return pgem.online.update(state, x[None], reward[None], weights=was_played[None])

        return jax.vmap(learn)(states, arms == arm), (x, arm, reward, chances.max() - chances[arm])

    states = jax.vmap(lambda _: prior)(arms)  # one copy for each arm
    states, history = jax.lax.scan(one_round, states, jax.random.split(key, rounds))
    return pgem.online.finalize(states, "observed"), history


def main(worlds=30, rounds=2000):
    """Thompson's and the greedy rule's games in the same worlds, as (2, worlds, ...)."""
    keys = jax.random.split(jax.random.key(0), worlds)
    in_each_world = jax.vmap(functools.partial(play, rounds=rounds), (0, None))
    return jax.vmap(in_each_world, (None, 0))(keys, jnp.array([True, False]))


if __name__ == "__main__":
    _, (*_, regret) = main()
    for rule, own in zip(("Thompson", "greedy"), regret.mean(axis=1), strict=True):
        print(f"{rule}: regret {own[:1000].sum():.1f} in 1,000 rounds, {own[1000:].sum():.1f} more")
