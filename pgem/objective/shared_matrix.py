"""One matrix that stands in for the Hessian of every member of a grid.

    a member's Hessian ≈ stiffness·G + strength·F,  where G = ZᵀWZ and F is diagonal

W is the members' mean curvature, and Z is centred by it. One eigendecomposition diagonalises G and
F together, after which two products invert that sum for any two numbers. If X is wide, it is the
rows' matrix √W·Z·F⁻¹·Zᵀ·√W that is decomposed, and Woodbury's identity gives the inverse.

This is one member's code. Under `vmap`, `mean` averages over the members and so unmaps its result.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from pgem.design import Design
from pgem.design.tiles import Tiles
from pgem.families import RowCurvature
from pgem.families.base import sum_of_others
from pgem.numerics import diagonal_of, einsum, eps, identity, matmul, per_row, ratio
from pgem.numerics.linalg import Operator, inverse_root
from pgem.objective import tuning
from pgem.objective.problem import Problem

Mean = Callable[[Array], Array]


class _Spectrum(NamedTuple):
    basis: Array
    values: Array  # of G, in that basis
    of_metric: Array | None = None  # of F, unless they are 1


class SharedMatrix(NamedTuple):
    rows: RowCurvature  # W, whose diagonal has a sum of about 1
    centre: Array  # (d,)
    metric: Array  # F, shaped as theta; 0 where no member is free
    spectrum: _Spectrum

    @classmethod
    def of(cls, problem: Problem, theta: Array, own: RowCurvature, mean: Mean) -> Self:
        """F is a smooth penalty's precision, or under a sparse one the metric of ADMM."""
        design = problem.design
        total = jnp.sum(own.diagonal)
        rows = _mean_curvature(own, total, mean)
        free = mean(problem.free.astype(total.dtype)) > 0
        weights = rows.diagonal.reshape(len(rows.diagonal), -1).sum(axis=1)
        centre = ratio(design.rmatvec(weights), jnp.sum(weights))
        centre = jnp.where(free[0].any() & (jnp.arange(len(centre)) > 0), centre, 0)

        def metric_for(variances: Array, theta: Array) -> Array:
            if problem.penalty.sparse is None:
                return per_row(_typical(ratio(problem.penalty.diagonal, total), mean), variances)
            return _admm_metric(problem, theta, variances, mean)

        if problem.costs.is_wide:  # one metric for all classes keeps the rows' matrix cheap
            by_class = free.reshape(len(free), -1)
            variances = design.squares(weights, centre) / by_class.shape[1]
            metric = metric_for(variances, jnp.abs(theta).reshape(by_class.shape).sum(axis=1))
            if problem.penalty.sparse is None:
                metric = _tamed(metric, variances, len(weights))
            metric *= by_class.any(axis=1)
            spectrum = _of_rows(design, rows, centre, metric, by_class.any(axis=0))
            return cls(rows, centre, per_row(metric, free) * free.any(axis=0), spectrum)

        gram = design.centred_gram(rows.diagonal, rows.coupling, centre)
        gram = jnp.where(free.ravel() & free.reshape(-1, 1), gram, 0)
        metric = metric_for(diagonal_of(gram).reshape(free.shape), theta) * free
        whiten = problem.penalty.sparse is None
        return cls(rows, centre, metric, _of_columns(gram, metric.ravel(), whiten=whiten))

    def centred(self, gradient: Array) -> Array:
        """The gradient in the coefficients of the centred columns."""
        return gradient - per_row(self.centre, gradient) * gradient[0]

    def uncentred(self, change: Array) -> Array:
        """A change in those coefficients, as one in theta."""
        leak = jnp.sum(per_row(self.centre, change) * change, axis=0)
        return change - jnp.where(per_row(jnp.arange(len(change)) == 0, change), leak, 0)

    def least_strength(self, problem: Problem, stiffness: Array) -> Array:
        """`inverse` takes any that is weaker for this."""
        resolved = (
            tuning.RESOLVED_ROUNDINGS * eps(stiffness) * stiffness * self.spectrum.values.max()
        )
        return resolved if problem.costs.is_wide else jnp.zeros_like(stiffness)

    def inverse(self, problem: Problem, stiffness: Array, strength: Array) -> Operator:
        """Of stiffness·G + strength·F, in the centred columns."""
        basis, values, of_metric = self.spectrum
        values = stiffness * values

        def through(shares: Array, vector: Array) -> Array:
            return matmul(basis, shares * matmul(vector.ravel(), basis)).reshape(vector.shape)

        if not problem.costs.is_wide:
            shares = ratio(1, values + strength * (1 if of_metric is None else of_metric))
            return lambda right: through(shares, right)

        strength = jnp.maximum(strength, self.least_strength(problem, stiffness))
        shares, scale = stiffness / (values + strength), ratio(1, self.metric)

        def by_woodbury(right: Array) -> Array:
            seen = through(shares, problem.design.matvec(self.uncentred(scale * right)))
            return scale * (right - self.centred(problem.design.rmatvec(seen))) / strength

        return by_woodbury


def _mean_curvature(own: RowCurvature, total: Array, mean: Mean) -> RowCurvature:
    if own.coupling is None:
        return RowCurvature(mean(ratio(own.diagonal, total)))
    coupling = mean(ratio(own.coupling, jnp.sqrt(total)))
    return RowCurvature(coupling * sum_of_others(coupling), coupling)


def _typical(precision: Array, mean: Mean) -> Array:
    """The geometric mean of the members' precisions that are not 0."""
    share = mean(jnp.sign(precision))
    logs = mean(jnp.log(jnp.where(precision > 0, precision, 1)))
    return jnp.where(share > 0, jnp.exp(ratio(logs, share)), 0)


def _admm_metric(problem: Problem, theta: Array, variances: Array, mean: Mean) -> Array:
    """Firm on the zeros and loose on the rest, as a working set would be, but with no limit."""
    in_use = mean(jnp.abs(jnp.sign(theta)))
    in_use = jnp.where(in_use[1:].any(), in_use, 1)
    smooth = per_row(mean(problem.penalty.unpenalised.astype(theta.dtype)), theta)
    # A column with no spread is held by the penalty alone, and any metric suits it.
    return jnp.where(variances > 0, variances, 1) / (
        1 / tuning.UNUSED_FIRMNESS + in_use + tuning.SMOOTH_LOOSENESS * smooth
    )


def _of_columns(gram: Array, metric: Array, *, whiten: bool) -> _Spectrum:
    """A `metric` that knows nothing of the columns' units needs them whitened first."""
    if not whiten:
        scale = jnp.sqrt(ratio(1, metric))
        vectors, values = _eigen(gram * scale * scale[:, None])
        return _Spectrum(scale[:, None] * vectors, values)
    held = diagonal_of(gram) + metric > 0
    root = inverse_root(gram + jnp.diag(jnp.where(held, metric, 1)), eps(gram) / 4).on(held)
    vectors, values = _eigen(matmul(root.T, matmul(gram, root)))
    basis = matmul(root, vectors)
    return _Spectrum(basis, values, matmul(metric, basis**2))


def _of_rows(
    design: Design, rows: RowCurvature, centre: Array, metric: Array, classes: Array
) -> _Spectrum:
    assert isinstance(design, Tiles)
    if rows.coupling is None:
        roots = jnp.sqrt(rows.diagonal)[:, None, None]
    else:  # (n, K, K), each of which times its transpose is that row's curvature
        sums = jnp.sum(rows.coupling, axis=1, keepdims=True)
        contrasts = identity(len(classes), sums.dtype) - ratio(rows.coupling, sums)[:, :, None]
        roots = classes[:, None] * contrasts * jnp.sqrt(rows.coupling * sums)[:, None]
    n, k, _ = roots.shape
    products = design.row_products(ratio(1, metric), centre, roots.any(axis=(1, 2)))[
        :, None, :, None
    ]
    vectors, values = _eigen((einsum("ika,jkb->iajb", roots, roots) * products).reshape(n * k, -1))
    basis = einsum("ika,iab->ikb", roots, vectors.reshape(n, k, -1))
    return _Spectrum(basis.reshape(n * k, -1), values)


def _tamed(metric: Array, variances: Array, n: int) -> Array:
    """Raised in the few columns that it hardly holds, which would drown the rest in Z·F⁻¹·Zᵀ."""
    looseness = lax.top_k(ratio(variances, metric).astype(jnp.float32), min(n, len(metric)))[0]
    most = n * jnp.min(jnp.where(looseness > 0, looseness, jnp.inf)).astype(metric.dtype)
    return jnp.maximum(metric, variances / jnp.maximum(most, eps(metric) ** -0.5))


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """No value is below what rounding can resolve."""
    eigh = functools.partial(lax.linalg.eigh, symmetrize_input=False)
    # JAX's default for a TPU would bring float64 into a float32 program, if x64 is on.
    jacobi = functools.partial(eigh, implementation=lax.linalg.EighImplementation.JACOBI)
    vectors, values = lax.platform_dependent(matrix, tpu=jacobi, default=eigh)
    return vectors, jnp.maximum(values, eps(values) * values.max())
