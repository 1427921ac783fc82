"""The factorisations, against NumPy's, at a size for each way of doing them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pgem.numerics.linalg import eliminate, inverse_root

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
