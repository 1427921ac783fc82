"""ZᵀWZ + precision on the free parameters, as a product, a matrix or a factor."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.design import Design, Levels
from pgem.families import RowCurvature
from pgem.numerics import (
    diagonal_of,
    dot,
    either,
    eps,
    identity,
    loop,
    select,
    when,
)
from pgem.numerics.blocks import BlockRoot
from pgem.numerics.control import Flag, negated
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import (
    WORST_ROUNDINGS,
    InverseRoot,
    as_root_of,
    in_basis,
    inverse_root,
    is_benign,
)
from pgem.numerics.pytree import Pytree
from pgem.objective import tuning
from pgem.objective.absorbing import Absorbed
from pgem.objective.costs import Costs
from pgem.penalties import PenaltyTerms
from pgem.penalties.terms import PenaltyCurvature


class _Attempt(NamedTuple):
    factor: InverseRoot
    rounding: Array  # to allow for in the next
    number: Array


class Hessian(Pytree):
    """With W = omega it is EM's S + Σ⁻¹; with the observed W, the objective's Hessian.

    Parameters that are not `free` get rows of the identity, so that solves leave them at 0.
    """

    design: Design
    rows: RowCurvature
    penalty: PenaltyTerms
    free: Array
    extra: PenaltyCurvature | None = None
    stiffness: Array | None = None  # (d,) added against moving all classes together

    def __call__(self, change: Array) -> Array:
        moved = jnp.where(self.free, change, 0)
        product = self.design.rmatvec(self.rows(self._eta_change(moved))) + self._rest(moved)
        return jnp.where(self.free, product, change)

    def _eta_change(self, change: Array) -> Array:
        eta = self.design.matvec(change)
        return jnp.where(jnp.isfinite(eta), eta, 0)  # rows of weight 0 may hold anything

    def _rest(self, change: Array) -> Array:
        """The product with all but ZᵀWZ."""
        product = self.penalty.times(change)
        product = product if self.extra is None else product + self.extra.times(change)
        if self.stiffness is not None:
            product += (self.stiffness * jnp.mean(change, axis=1))[:, None]
        return product

    def flat(self, change: Array) -> Array:
        return self(change.reshape(self.free.shape)).ravel()

    def along(self, change: Array, eta_change: Array) -> Array:
        """changeᵀ·H·change, with no pass over X."""
        return dot(eta_change, self.rows(eta_change)) + dot(change, self._rest(change))

    @property
    def costs(self) -> Costs:
        return Costs.of(self.design, self.free.size // len(self.free))

    def matrix(self, *, stride: Array | int = 1, single: bool = False) -> Array:
        gram = self.design.gram(
            self.rows.diagonal, self.rows.coupling, stride=stride, single=single
        )
        return self.around(gram)

    def around(self, gram: Array) -> Array:
        """The matrix, given ZᵀWZ."""
        free = self.free.ravel()
        unit = identity(free.size, gram.dtype)
        gram = gram if self.extra is None else gram + self.extra.matrix
        if self.stiffness is not None:
            k = self.free.shape[1]
            gram += jnp.kron(jnp.diag(self.stiffness), jnp.full((k, k), 1 / k, gram.dtype))
        return jnp.where(free & free[:, None], gram + self.penalty.matrix, unit)

    def stiffened(self, squares: Array) -> Self:
        """Resisting the move of all classes together as a column of these `squares` would.

        Only the penalty resists that move, and it may be lost in rounding. The best such move is
        known (`classes.recentred`), so the Hessian may as well be well conditioned along it.
        """
        return self.replace(stiffness=jnp.where(self.free.all(axis=1), squares, 0))

    def absorbed(self) -> Absorbed | None:
        """None unless the design has a block of levels."""
        if not isinstance(self.design, Levels):
            return None
        return Absorbed.of(self.design, self.rows.diagonal, self.penalty.diagonal, self.free)

    def take(self, rows: Array) -> Self:
        """The part for these rows of theta."""
        return self.replace(
            design=self.design.take(rows), penalty=self.penalty.take(rows), free=self.free[rows]
        )

    def factor(self, *, subsampled: Flag = np.False_, single: Flag = np.False_) -> InverseRoot:
        """With more work only where conditioning asks for it.

        Nothing is promised of one that is `subsampled`, or whose products are in `single`
        precision, but its `error` still tells of its rounding.
        """
        dtype = self.rows.diagonal.dtype
        unit = eps(self.rows.diagonal)
        first_rounding = jnp.asarray(select(single, float(np.finfo(np.float32).eps), unit), dtype)
        many_rows = self.design.shape[0] >= WORST_ROUNDINGS / 4

        absorbed = self.absorbed()

        def directly() -> Array:
            if absorbed is not None:
                return absorbed.lifted(first_rounding)
            stride = select(subsampled, self.costs.stride, 1)
            return either(
                negated(single),
                lambda: self.matrix(stride=stride),
                lambda: self.matrix(stride=stride, single=True),
            )

        def attempt(last: _Attempt) -> _Attempt:
            refining = last.number > 0
            chunk = self.costs.products_at_once
            again = functools.partial(in_basis, self.flat, last.factor.root, chunk)
            factor = inverse_root(either(refining, again, directly), last.rounding)
            whole = factor if absorbed is None else absorbed.whole(factor, first_rounding)
            # Over many rows, or in another basis, a matrix may have gathered far more rounding.
            inflation = factor.inflation
            inflation = (
                inflation if absorbed is None else select(refining, inflation, whole.inflation)
            )
            benign = is_benign(inflation, first_rounding)
            # One that proves indefinite in the basis is next raised by that much.
            indefinite = refining & ~jnp.isfinite(factor.error)
            rounding = unit * jnp.where(indefinite, WORST_ROUNDINGS / 8, 4).astype(dtype)
            whole = when(refining, lambda _: last.factor.refined_by(factor), whole)
            in_doubt = many_rows and ~refining & ~subsampled & whole.accurate & ~benign
            whole = when(in_doubt, self._checked, whole)
            done = (whole.accurate & (benign | ~refining)) | subsampled | single
            return _Attempt(
                whole, rounding, jnp.where(done, tuning.FACTOR_ATTEMPTS, last.number + 1)
            )

        blank = InverseRoot.blank(self.free.size, dtype, self.design.n_levels)
        first = _Attempt(blank, first_rounding, jnp.int32(0))
        return loop(lambda last: last.number < tuning.FACTOR_ATTEMPTS, attempt, first).factor

    def inverse_root(self, factor: InverseRoot | None = None) -> Array:
        """The triangular T with T·Tᵀ the inverse, differentiable to any order."""
        root = (factor or constant(self).factor()).unlifted()
        return as_root_of(root, self.matrix())

    def free_root(self, factor: InverseRoot | None = None) -> Array:
        """`inverse_root` with 0 for the parameters that are not free."""
        return self.inverse_root(factor) * self.free.reshape(-1, 1)

    def covariance_root(self, factor: InverseRoot | None = None) -> Array | BlockRoot:
        """`free_root`; or beside very many levels, one in memory that is linear in them."""
        if not isinstance(self.design, Levels):
            return self.free_root(factor)
        factor = factor or self.factor()
        assert factor.own is not None
        shows = factor.error > eps(factor.root) ** 0.5
        root = BlockRoot(
            when(shows, lambda _: factor.unlifted(), factor.root) * self.free[:, None],
            factor.own * self.free,
        )
        if len(self.free) > tuning.LARGEST_WHOLE_ROOT:
            return root
        return jnp.diag(root.own).at[:, self.design.others].set(root.dense)

    def log_determinant(self) -> Array:
        return -2 * jnp.sum(jnp.log(diagonal_of(self.inverse_root())), where=self.free.ravel())

    def _checked(self, factor: InverseRoot) -> InverseRoot:
        """`factor` with the error that one product with X shows in its weakest direction."""
        change = factor.rounding_response(self.free)
        curvature = self.along(change, self._eta_change(change))
        error = jnp.abs(curvature / factor.response_energy(self.free) - 1)
        return factor._replace(error=jnp.maximum(factor.error, error))
