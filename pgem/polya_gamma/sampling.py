"""Drawing from PG(b, c)."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax, random
from jax.typing import ArrayLike

from pgem.numerics import loop, tiny, when
from pgem.numerics.settings import own_settings
from pgem.polya_gamma.moments import log_cosh_of_half, mean, variance

Trial = Callable[[Array, Array], tuple[Array, Array]]

# Where the density's two alternating series meet. Three terms of either then reach 3e-16.
_JOIN = 2 / math.pi
_LEVY_TAIL = math.erfc(math.sqrt(0.5 / _JOIN)) / 2
_MAX_ROUNDS = 100
# From this many draws on, the rejected ones are gathered before they are tried again.
_MANY = 2**12
_BLOCK = 2**17


def _until_accepted(trial: Trial, key: Array, parameter: Array, depth: int = 2) -> Array:
    """Rejection sampling over a vector, for a `trial` that accepts at least 85% of the time."""
    n = len(parameter)

    def everywhere(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draws, done, round_ = carry
        new, accepted = trial(random.fold_in(key, round_), parameter)
        return jnp.where(done, draws, new), done | accepted, round_ + 1

    def where_needed(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draws, done, round_ = carry
        slots = jnp.where(done, n, jnp.cumsum(~done, dtype=jnp.int32) - 1)
        every = jnp.arange(n, dtype=jnp.int32)
        places = jnp.full(n // 6, n, jnp.int32).at[slots].set(every, mode="drop")
        new = _until_accepted(trial, random.fold_in(key, round_), parameter[places], depth - 1)
        draws = draws.at[places].set(new, mode="drop")
        return draws, done.at[places].set(True, mode="drop"), round_ + 1

    start = (jnp.full_like(parameter, jnp.nan), jnp.zeros(n, bool), jnp.int32(0))
    again = everywhere
    if n >= _MANY and depth > 0:
        start = everywhere(start)
        again = where_needed
    return loop(lambda carry: ~carry[1].all() & (carry[2] < _MAX_ROUNDS), again, start)[0]


def _in_blocks(trial: Trial, key: Array, parameter: Array) -> Array:
    """`_until_accepted`, a cache-sized block at a time."""
    blocks = max(-(-len(parameter) // _BLOCK), 1)
    rows = jnp.pad(parameter, (0, -len(parameter) % blocks)).reshape(blocks, -1)
    draws = lax.map(lambda pair: _until_accepted(trial, *pair), (random.split(key, blocks), rows))
    return draws.ravel()[: len(parameter)]


def _inverse_gaussian(normal: Array, uniform: Array, skew: Array) -> Array:
    """A draw of mean 1 and variance `skew`, after Michael, Schucany & Haas (1976)."""
    half = skew * normal**2 / 2
    large = 1 + half + jnp.sqrt(half) * jnp.sqrt(2 + half)
    return jnp.where(uniform * (1 + large) <= large, 1 / large, large)


def _jacobi_trial(key: Array, z: Array) -> tuple[Array, Array]:
    """One proposal for 4·PG(1, 2z), and whether it stands.

    As in Devroye (2009), the density is an alternating series, and its first term is the envelope.
    Neither envelope here needs a rejection loop of its own. For z >= 1 it is a whole inverse
    Gaussian. Below that it is a truncated Levy on the left and an exponential on the right.
    """
    choice, position, height = random.uniform(key, (3, len(z)), z.dtype, minval=tiny(z))
    steep = z >= 1
    rate = math.pi**2 / 8 + z**2 / 2
    right_mass = math.pi / 2 * jnp.exp(-rate * _JOIN) / rate
    on_right = ~steep & (choice * (right_mass + 4 * _LEVY_TAIL) < right_mass)
    normal = math.sqrt(2) * lax.erf_inv(
        jnp.where(steep, 1 - position, 1 - 2 * _LEVY_TAIL * position)
    )
    x = jnp.where(on_right, _JOIN - jnp.log(position) / rate, 1 / normal**2)
    x = jnp.where(steep, _inverse_gaussian(normal, choice, 1 / z) / z, x)

    left = x <= _JOIN
    q = jnp.exp(jnp.where(left, -4 / x, -(math.pi**2) * x))
    swapped = steep & ~left  # the right-hand series under the left-hand envelope
    exponent = jnp.where(
        swapped, 0.5 / x - math.pi**2 / 8 * x, jnp.where(left & ~steep, -(z**2) * x / 2, 0)
    )
    series = 1 - 3 * q + 5 * q**3
    share = series * jnp.exp(exponent) * jnp.where(swapped, x / _JOIN * jnp.sqrt(x / _JOIN), 1)
    return x, (height <= share) & (x > 0)


def _gamma_trial(key: Array, shape: Array) -> tuple[Array, Array]:
    """Marsaglia & Tsang (2000), for shape >= 1. JAX's own draws one element at a time on a CPU."""
    first, second = random.split(key)
    d = shape - 1 / 3
    normal = random.normal(first, shape.shape, shape.dtype)
    v = normal / jnp.sqrt(9 * d)
    # The log of the acceptance ratio is 3d times what log(1 + v) has beyond its cubic.
    series = -(v**4) * (1 / 4 - v / 5 + v**2 / 6 - v**3 / 7 + v**4 / 8)
    beyond = jnp.where(jnp.abs(v) < 0.05, series, jnp.log1p(v) - v + v**2 / 2 - v**3 / 3)
    accepted = -random.exponential(second, shape.shape, shape.dtype) <= 3 * d * beyond
    return d * (1 + v) ** 3, accepted


def _gamma(key: Array, shape: Array) -> Array:
    first, second = random.split(key)
    shrink = jnp.exp(-random.exponential(second, shape.shape, shape.dtype) / shape)
    return jnp.where(
        shape > 0, _until_accepted(_gamma_trial, first, shape + 1, depth=0) * shrink, 0
    )


def _poisson(key: Array, rate: Array) -> Array:
    """By inversion; above a rate of 12, a continuous draw with the same three cumulants."""
    first, second = random.split(key)
    uniform = random.uniform(first, rate.shape, rate.dtype)
    small = jnp.minimum(rate, 12)

    def add_term(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, term, left = carry
        beyond = (left > term) & (term > tiny(rate) ** 0.5)
        return count + beyond, term * small / k.astype(rate.dtype), left - term

    count = lax.fori_loop(
        jnp.int32(1), jnp.int32(48), add_term, (jnp.zeros_like(rate), jnp.exp(-small), uniform)
    )[0]
    smooth = _gamma(second, 4 * jnp.maximum(rate, 12)) / 2 - rate
    return jnp.where(rate > 12, jnp.maximum(smooth, 0), count)


def _any_shape(key: Array, b: Array, c: Array) -> Array:
    """PG(b, c) is exactly an inverse Gaussian plus a Poisson number of independent jumps.

    That is because its Levy measure exceeds the inverse Gaussian's, tempered by (c² + pi²)/2, by a
    finite one. Only the jumps' distribution is approximated: by a gamma of their mean and variance.
    """
    s = jnp.sqrt(c**2 + math.pi**2)
    # For large c the jumps' totals are small differences, which have these closed forms.
    far = jnp.maximum(c, 1)
    gap = math.pi**2 / (s + c)
    large = c > (30 if c.dtype.itemsize > 4 else 16)
    rate = jnp.where(large, gap / 2, s / 2 - log_cosh_of_half(c**2) - math.log(2))
    first = jnp.where(large, gap / (2 * far * s), mean(1.0, c) - 1 / (2 * s))
    second = first * (1 / far**2 + 1 / (far * s) + 1 / s**2)
    second = jnp.where(large, second, variance(1.0, c) - 1 / (2 * s**3))
    scale = second / first - first / rate

    keys = random.split(key, 4)
    normal = random.normal(keys[0], b.shape, b.dtype)
    uniform = random.uniform(keys[1], b.shape, b.dtype)
    body = b / (2 * s) * _inverse_gaussian(normal, uniform, 2 / (b * s))
    shape = _poisson(keys[2], b * rate) * first / (rate * scale)
    return body + jnp.where(scale > 0, scale * _gamma(keys[3], jnp.where(scale > 0, shape, 0)), 0)


def sample(key: Array, b: ArrayLike, c: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Draws from PG(b, c), of the broadcast shape of b and c unless `shape` is given.

    They are exact where b = 1. For any other b > 0 the mean and variance are exact, the CDF is
    within 0.002 of the true one, and the cost does not depend on b.

    Args:
        key: a `jax.random.key`.
        b: the shape parameter.
        c: the tilt.
        shape: of the result.

    Returns:
        The draws: 0 where b is 0, and NaN where b is negative or an argument is not finite.

    >>> draws = pgem.polya_gamma.sample(jax.random.key(0), 2.0, 0.0, (1000,))
    >>> round(float(draws.mean()), 1)
    0.5
    """
    shape = jnp.broadcast_shapes(jnp.shape(b), jnp.shape(c)) if shape is None else tuple(shape)
    return _sample(key, b, c, shape, isinstance(b, int | float) and b == 1)


@functools.partial(jax.jit, static_argnames=("shape", "all_ones"))
def _sample(key: Array, b: Array, c: Array, shape: tuple[int, ...], all_ones: bool) -> Array:
    with own_settings((key, b, c)) as arguments:
        return _draws(*arguments, shape, all_ones)


def _draws(key: Array, b: Array, c: Array, shape: tuple[int, ...], all_ones: bool) -> Array:
    dtype = jnp.promote_types(jnp.result_type(b, c, float), jnp.float32)
    b, c = (
        jnp.broadcast_to(jnp.asarray(a, dtype), shape).ravel() for a in lax.stop_gradient((b, c))
    )
    usable = jnp.isfinite(b) & (b > 0) & jnp.isfinite(c)
    draws = jnp.where(b == 0, 0, jnp.nan).astype(dtype)
    c = jnp.where(usable, jnp.abs(c), 0)
    ones = usable & (b == 1)
    others = usable & (b != 1)
    first, second = random.split(key)

    def exact(draws: Array) -> Array:
        return jnp.where(ones, _in_blocks(_jacobi_trial, first, c / 2) / 4, draws)

    def general(draws: Array) -> Array:
        return jnp.where(others, _any_shape(second, jnp.where(usable, b, 1), c), draws)

    draws = (
        exact(draws) if all_ones else when(others.any(), general, when(ones.any(), exact, draws))
    )
    return draws.reshape(shape)
