"""An approximate inverse Hessian that costs far less than the Hessian does.

    H⁻¹ ≈ Cᵀ·S·R⁻¹·S·C,  where C centres the columns, S scales them, and R is their correlation

A class's curvature comes from the rows near that class, so each class centres the columns at its
own weighted mean. What is left is much alike in all classes, as the Polya-Gamma bound suggests,
and one correlation matrix serves them all. Where that is too dear, its few largest directions stand
in for it (Frangella, Tropp & Udell 2023), or nothing does, which leaves a centred diagonal.

Both are kept for `workloads.embeddings`, as are the sample of rows and the reference class's own
matrix: see `benchmarks/routes.py`.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.numerics import (
    diagonal_of,
    dot,
    einsum,
    eps,
    finite_or_zero,
    matmul,
    per_row,
    ratio,
    scrambled,
)
from pgem.numerics.linalg import InverseRoot, inverse_root
from pgem.numerics.pytree import Pytree
from pgem.objective import tuning
from pgem.objective.costs import Preconditioning
from pgem.objective.hessian import Hessian

_SINGLE_EPS = 2.0**-23


class Preconditioner(Pytree):
    centre: Array  # (d, K), with 0 in row 0
    scale: Array  # (d, K) the inverse root of the centred diagonal; 0 where not free
    diagonal: Array  # of the Hessian, roughly, and shaped as theta
    pinned: Array  # (d,) rows in which class 0 stays put, and the others move against it
    floating: Array | None  # (d,) rows in which the move of all classes together is known
    correlation: InverseRoot | None = None
    of_reference: Array | None = None  # that root for class 0, which feels every class's penalty
    spikes: Array | None = None  # S, where the inverse correlation is roughly I - S·Sᵀ

    @classmethod
    def of(cls, hessian: Hessian) -> Self:
        d = len(hessian.free)
        if hessian.rows.diagonal.ndim > hessian.free.ndim:
            return cls._of_several_designs(hessian)
        weights = hessian.rows.diagonal.reshape(hessian.design.shape[0], -1)
        free = hessian.free.reshape(d, -1)
        totals = jnp.sum(weights, axis=0)
        sums = hessian.design.rmatvec(hessian.rows.diagonal).reshape(d, -1)
        means = ratio(sums, totals)
        total = jnp.sum(totals)
        mean = ratio(jnp.sum(sums, axis=1), total)
        variance = ratio(hessian.design.squares(jnp.sum(weights, axis=1), mean), total)
        centre = jnp.where(jnp.any(free[0]), means, 0).at[0].set(0)
        # About the classes' own centres, as far as rounding lets that be known.
        gaps = (means - centre) ** 2 - (means - mean[:, None]) ** 2
        within = jnp.maximum(variance + ratio(matmul(gaps, totals), total), variance / 1024)
        within = jnp.where(within > (64 * eps(mean) * mean) ** 2, within, 0).at[0].set(1)
        penalty = hessian.penalty.diagonal[:, None]
        penalty = (
            penalty if hessian.extra is None else penalty + hessian.extra.diagonal.reshape(d, -1)
        )
        diagonal = (variance + mean**2)[:, None] * totals + penalty
        pinned = ~free[:, 0] & free[:, 1:].all(axis=1) & (len(totals) > 1)
        stands_in = pinned[:, None] & (jnp.arange(len(totals)) == 0)
        centred = within[:, None] * totals + jnp.where(stands_in, len(totals) - 1, 1) * penalty
        scale = jnp.sqrt(jnp.where(free | stands_in, ratio(1, centred), 0))
        floating = None if hessian.stiffness is None else free.all(axis=1)
        return cls(centre, scale, diagonal.reshape(hessian.free.shape), pinned, floating)

    @classmethod
    def _of_several_designs(cls, hessian: Hessian) -> Self:
        """The plain diagonal, since no one intercept runs through all their predictors."""
        zeros = jnp.zeros_like(hessian.penalty.diagonal)
        diagonal = hessian.design.squares(hessian.rows.sizes, zeros) + hessian.penalty.diagonal
        scale = jnp.sqrt(jnp.where(hessian.free, ratio(1, diagonal), 0))
        return cls(zeros[:, None], scale[:, None], diagonal, zeros > 0, None)

    def correlated(self, hessian: Hessian) -> Self:
        """With the shared matrix, from a sample of rows."""
        n, d = hessian.design.shape
        k = self.scale.shape[1]
        design = hessian.design
        weights = hessian.rows.diagonal.reshape(n, k)
        if (wanted := hessian.costs.shared.rows) < n and design.can_sample:
            # Near an optimum few rows carry the weight, so each is drawn in proportion to its own.
            rows, stood_for = _drawn(jnp.sum(weights, axis=1), wanted)
            shares = ratio(weights[rows], jnp.sum(weights[rows], axis=1, keepdims=True))
            design = design.sample(rows)
            weights = stood_for[:, None] * shares
        gram = design.gram(jnp.sum(weights, axis=1), single=True)
        sums = gram[:, :1] if k == 1 else design.rmatvec(weights)
        totals = sums[0]
        if_centred = gram - matmul(ratio(sums, totals), sums.T)
        gram = jnp.where(jnp.any(self.scale[0] > 0), if_centred, gram)
        prior = hessian.penalty.replace(mean=self.scale[:, 0]).matrix
        used = jnp.any(self.scale > 0, axis=1).at[0].set(False)

        def root_of(matrix: Array) -> InverseRoot:
            scale = jnp.sqrt(jnp.where(used, ratio(1, diagonal_of(matrix)), 0))
            scaled = jnp.where(jnp.eye(d, dtype=bool), 1, matrix * scale * scale[:, None])
            return inverse_root(scaled.astype(jnp.float32), _SINGLE_EPS)

        of_reference = None
        if k > 2 and self.floating is None:
            share = ratio(totals[0], jnp.sum(totals))
            of_reference = root_of(share * gram + (k - 1) * prior).root
        return self.replace(correlation=root_of(gram / k + prior), of_reference=of_reference)

    def spiked(self, hessian: Hessian) -> Self:
        """With Nyström's approximation of the shared matrix, from two products."""
        n, d = hessian.design.shape
        k = self.scale.shape[1]
        weights = hessian.rows.diagonal.reshape(n, k)
        scale = jnp.sqrt(jnp.mean(self.scale**2, axis=1, keepdims=True)).at[0].set(0)
        between = self.centre * jnp.sqrt(jnp.sum(weights, axis=0) / k)

        def times(columns: Array) -> Array:
            eta = finite_or_zero(hessian.design.matvec(scale * columns))
            product = hessian.design.rmatvec(jnp.mean(weights, axis=1, keepdims=True) * eta)
            return scale * (product - matmul(between, matmul(between.T, scale * columns)))

        def root_of(matrix: Array) -> Array:
            return inverse_root(matrix, 16 * eps(matrix)).root

        places = jnp.arange(d * tuning.SPIKES, dtype=jnp.uint32).reshape(d, tuning.SPIKES)
        probes = (scrambled(scrambled(places)) >> 31).astype(scale.dtype) - 0.5
        basis = times(probes)
        basis = matmul(basis, root_of(matmul(basis.T, basis)))
        pushed = times(basis)
        factor = matmul(pushed, root_of(matmul(basis.T, pushed)))
        inner_matrix = jnp.eye(tuning.SPIKES, dtype=scale.dtype) + matmul(factor.T, factor)
        spikes = matmul(factor, root_of(inner_matrix))
        return self.replace(spikes=jnp.where(jnp.isfinite(spikes).all(), spikes, 0))

    def __call__(self, vector: Array) -> Array:
        given = self._contrasts(vector.reshape(self.scale.shape))
        first_class = np.arange(given.shape[1]) == 0
        if vector.ndim == 2:
            against = -jnp.sum(given[:, 1:], axis=1, keepdims=True)
            given = jnp.where(self.pinned[:, None] & first_class, against, given)
        given = jnp.where(self.scale > 0, given, 0)
        scaled = solved = self.scale * (given - self.centre * given[0])
        if self.correlation is not None:
            solved = _through(self.correlation.root, scaled)
        if self.spikes is not None:
            solved = scaled - _through(self.spikes, scaled)
        if self.of_reference is not None:
            solved = jnp.where(first_class, _through(self.of_reference, scaled[:, :1]), solved)
        solved *= self.scale
        leak = dot(self.centre, solved) if vector.ndim == 1 else jnp.sum(self.centre * solved, 0)
        solved -= jnp.where(np.arange(len(solved))[:, None] == 0, leak, 0)
        solved = jnp.where(self.scale > 0, solved, 0)
        if vector.ndim == 2:
            solved -= jnp.where(self.pinned, solved[:, 0], 0)[:, None]
        return self._contrasts(solved).reshape(vector.shape)

    def bounding_terms(self, vector: Array, precision: Array) -> Array:
        """Their sum is at least vectorᵀ·H⁻¹·vector, given a penalty's positive diagonal.

        With the columns centred, the Hessian is at least the penalty's and the intercept's own.
        """
        given = vector.reshape(self.centre.shape)
        centred = jnp.where(self.scale > 0, given - self.centre * given[0], 0)
        is_intercept = np.arange(len(given))[:, None] == 0
        variances = jnp.where(is_intercept, given.shape[1] * self.scale**2, 0)
        return centred**2 * (variances + ratio(1, precision[:, None]))

    def bound(self, vector: Array, precision: Array) -> Array:
        return jnp.sqrt(jnp.sum(self.bounding_terms(vector, precision)))

    def _contrasts(self, values: Array) -> Array:
        if self.floating is None:
            return values
        return values - per_row(jnp.where(self.floating, jnp.mean(values, axis=1), 0), values)


def _drawn(weights: Array, count: int) -> tuple[Array, Array]:
    """From each of `count` interleaved strata, a row drawn by its weight; and their weights."""
    strata = jnp.pad(weights, (0, -len(weights) % count)).reshape(-1, count)
    rows = jnp.arange(strata.size, dtype=jnp.uint32).reshape(strata.shape)
    uniform = ((scrambled(scrambled(rows)) >> 9).astype(weights.dtype) + 0.5) / 2**23
    # The first of some exponential clocks rings with a probability in proportion to its rate.
    speeds = strata / -jnp.log(uniform)

    def race(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, ...]:
        return lax.max(a[0], b[0]), lax.select(a[0] >= b[0], a[1], b[1]), a[2] + b[2]

    zero = np.zeros((), weights.dtype)
    _, winners, totals = lax.reduce((speeds, rows, strata), (zero, np.uint32(0), zero), race, (0,))
    return winners, totals


def _through(root: Array, columns: Array) -> Array:
    """root·rootᵀ·columns, written so that XLA transposes no large left operand, which is slow."""
    half = matmul(columns.astype(root.dtype).T, root)
    return einsum("fe,ke->fk", root, half).astype(columns.dtype)


def preconditioner(hessian: Hessian, kind: Preconditioning | None = "diagonal") -> Preconditioner:
    diagonal = Preconditioner.of(hessian)
    if kind == "spiked":
        return diagonal.spiked(hessian)
    return diagonal.correlated(hessian) if kind == "shared" else diagonal
