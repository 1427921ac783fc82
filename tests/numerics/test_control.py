"""Loops, branches and reductions, against Python and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pgem.numerics import all_of, any_of, count, highest, loop, together, total
from pgem.numerics.control import repeat

pytestmark = pytest.mark.usefixtures("default_promotion")


def test_a_loop_carries_scalars_of_every_type_unchanged():
    odd = (
        np.float32(np.nan),
        np.float64(-np.inf),
        np.float64(1e-300),
        np.uint32(2**32 - 1),
        np.int32(-(2**31)),
        np.int64(-(2**40)),
        np.False_,
    )
    end = jax.jit(lambda odd: loop(lambda at: at[0] < 3, lambda at: (at[0] + 1, at[1]), (0, odd)))
    steps, kept = end(odd)
    assert steps == 3
    for own, given in zip(kept, odd, strict=True):
        assert_array_equal(own, given, strict=True)


def test_a_loop_has_forward_derivatives():
    def cube(x):
        return loop(lambda at: at[0] < 3, lambda at: (at[0] + 1, at[1] * x), (0, 1.0))[1]

    assert jax.jvp(cube, (2.0,), (1.0,)) == (8, 12)


def test_each_member_of_a_batch_takes_its_own_number_of_turns():
    def turns(end):
        return (
            loop(lambda at: at < end, lambda at: at + 1, 0),
            repeat(lambda at: at + 1, lambda at: at < end, 0),
            count(1, end, lambda i, so_far: so_far + i, jnp.int32(0)),
        )

    assert_array_equal(jax.vmap(turns)(np.array([0, 1, 4])), [[0, 1, 4], [1, 1, 4], [0, 0, 6]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [5, 300, 5000])
def test_reductions_match_numpy(size, dtype):
    rng = np.random.default_rng(size)
    x = rng.random(size).astype(dtype)
    bits = rng.integers(0, 2**32, size, dtype=np.uint32)

    @jax.jit
    def reduced(x):
        flags = any_of(x > 2), any_of(x == x[-1]), all_of(x < 2), all_of(x != x[-1])
        return *together(sums=[x, x**2], maxima=[-x]), total(x), highest(x), *flags

    wanted = x.sum(), (x**2).sum(), -x.min(), x.sum(), x.max(), 0, 1, 1, 0
    assert_allclose(np.array(reduced(x)), wanted, 100 * np.finfo(dtype).eps)
    assert total(jnp.asarray(bits)).astype(np.uint32) == bits.sum(dtype=np.uint32)
    assert_allclose(jax.grad(lambda x: total(x**2))(x), 2 * x)
    x[size // 2] = np.nan
    assert not np.any(np.array(reduced(x)[:5]) < np.inf)
