"""Factorisations, solves and reductions against NumPy's, at a size for each way of doing them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pgem.numerics import together
from pgem.numerics.conjugate_gradients import conjugate_gradients
from pgem.numerics.linalg import eliminate, inverse_root, solve_principal, square_root

pytestmark = pytest.mark.usefixtures("default_promotion")


def columns(size, dtype):
    rng = np.random.default_rng(size)
    return (rng.standard_normal((3 * size, size)) * 10 ** rng.uniform(-3, 3, size)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [7, 270, 400])
def test_the_inverse_root_whitens_the_matrix(size, dtype):
    Z = columns(size, dtype)
    rounding = float(np.finfo(dtype).eps)
    factor = jax.jit(inverse_root)(Z.T @ Z, rounding)
    whitened = Z @ np.asarray(factor.root, float)
    assert factor.accurate and not np.tril(factor.root, -1).any()
    assert_allclose(whitened.T @ whitened, np.eye(size), atol=2 * float(factor.error))


@pytest.mark.parametrize("size", [7, 270, 400])
@pytest.mark.parametrize("repeated", [False, True])
def test_elimination_passes_over_dependent_columns(size, repeated):
    Z = columns(size, float)
    dependent = [3, size - 2] if repeated else []
    for j in dependent:
        Z[:, j] = Z[:, j - 1] / Z[:, j - 1].std() - Z[:, 0] / Z[:, 0].std()
    gram = Z.T @ Z
    threshold = 1e-9 * np.diag(gram)
    basis, squares = jax.jit(eliminate)(gram, threshold)
    assert np.flatnonzero(squares <= threshold).tolist() == dependent
    kept = np.delete(np.arange(size), dependent)
    assert_allclose(squares[kept], np.diag(np.linalg.qr(Z[:, kept], "r")) ** 2, 1e-9)
    assert_allclose(
        np.sum((Z @ basis) ** 2, axis=0) / np.diag(gram), squares / np.diag(gram), atol=1e-9
    )


def test_a_principal_part_is_solved_and_a_singular_one_leads_downhill():
    Z, chosen = columns(7, float), np.arange(7) % 3 > 0
    right = Z.T @ np.ones(len(Z))
    solve = jax.jit(solve_principal)
    wanted = np.zeros(7)
    wanted[chosen] = np.linalg.lstsq(Z[:, chosen], np.ones(len(Z)))[0]
    assert_allclose(solve(Z.T @ Z, chosen, right), wanted, 1e-8)
    Z[:, 1] = Z[:, 2]
    assert 0 < solve(Z.T @ Z, chosen, right) @ right < np.inf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_square_root_of_a_singular_matrix(dtype):
    Z = columns(7, dtype)[:4] * (np.arange(7) != 2)
    root = np.asarray(jax.jit(square_root)(Z.T @ Z), float)
    norms = np.linalg.norm(Z, axis=0)
    assert np.all(
        np.abs(root @ root.T - Z.T @ Z) <= 2e3 * np.finfo(dtype).eps * np.outer(norms, norms)
    )


def test_conjugate_gradients_take_a_step_for_each_distinct_eigenvalue():
    rng = np.random.default_rng(0)
    rotation, scale = np.linalg.qr(rng.standard_normal((9, 9)))[0], 10 ** rng.uniform(-2, 2, 9)
    matrix = np.outer(scale, scale) * (rotation * np.repeat([1, 4, 30], 3) @ rotation.T)
    right = scale * rng.standard_normal(9)
    solve = jax.jit(
        lambda most: conjugate_gradients(
            lambda v: matrix @ v, right, lambda v: v / scale**2, 1e-9, most
        )
    )
    assert solve(50).solved and solve(50).steps == 3 and not solve(2).solved
    assert_allclose(solve(50).solution, np.linalg.solve(matrix, right), 1e-8)


@pytest.mark.parametrize("size", [5, 100, 5000])
def test_reductions_agree_with_numpy_and_do_not_pass_over_nan(size):
    a, b = np.random.default_rng(size).normal(-9, 1, (2, size))
    reduce = jax.jit(lambda a, b: (*together(sums=[a], maxima=[b]), *together(maxima=[a])))
    assert_allclose(reduce(a, b), [a.sum(), b.max(), a.max()], 1e-12)
    a[3] = b[2] = np.nan
    assert not np.isfinite(reduce(a, b)).any()


def test_the_lift_against_rounding_is_taken_out_of_a_covariance():
    Z = columns(7, float)
    factor = jax.jit(inverse_root)(Z.T @ Z, 1e-4)
    lifted, plain = (np.sum((Z @ root) ** 2, axis=0) for root in (factor.root, factor.unlifted()))
    assert np.abs(plain - 1).max() < 1e-4 < np.abs(lifted - 1).min()
