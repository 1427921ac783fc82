"""Which rows each round of a cross-validation fits, and which it holds out."""

from collections.abc import Iterable
from typing import Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.inputs import Data, Groups, Inputs
from pgem.inputs.arguments import PerRow
from pgem.numerics import is_traced, ratio
from pgem.numerics.arrays import as_argument, as_key
from pgem.numerics.compilation import executable
from pgem.numerics.pytree import Pytree, static


@runtime_checkable
class Splitter(Protocol):
    """As in `sklearn.model_selection`."""

    def get_n_splits(self) -> int: ...

    def split(
        self, X: object, y: object, groups: object
    ) -> Iterable[tuple[np.ndarray, np.ndarray]]: ...


class Folds(Pytree):
    labels: Array  # (n,) the last fold that holds each row out, or -1
    count: int = static()
    # For a splitter, whose sets may overlap or leave rows out: (count + 1, n), with the refit last.
    fitted: Array | None = None
    held: Array | None = None

    @classmethod
    def of(cls, folds: int | PerRow | Splitter, key: object, data: Data, inputs: Inputs) -> Self:
        groups = data.grouped(inputs)
        if isinstance(folds, Splitter):
            return cls._of_splitter(folds, data, len(inputs.y))
        if are_labels(folds):
            assert groups is not None
            return cls(groups.labels, data.n_groups)
        most, what = (data.shape[0], "rows") if groups is None else (data.n_groups, "groups")
        count = np.asarray(folds)
        if not (count.dtype.kind in "iuf" and 2 <= count <= most and count % 1 == 0):
            raise ValueError(
                f"folds must be a whole number from 2 to the {most} {what}, a label for each row "
                f"or a splitter, not {folds}."
            )
        if key is None:
            raise ValueError(
                "Pass key=jax.random.key(0) to draw folds, or each row's fold as folds=."
            )
        return cls(_deal(as_key(key), inputs, groups, as_argument(count, np.int32)), int(count))

    @classmethod
    def _of_splitter(cls, splitter: Splitter, data: Data, n: int) -> Self:
        if is_traced((data.y, data.weights, data.groups)):
            raise ValueError("A splitter needs concrete y and weights: under jit, pass a number.")
        every = np.arange(data.shape[0])
        rows = every if data.weights is None else every[np.asarray(data.weights) > 0]
        groups = None if data.groups is None else data.groups[rows]
        splits = list(splitter.split(rows[:, None], np.asarray(data.y)[rows], groups))
        if len(splits) < 2:
            raise ValueError("The splitter must make at least two folds.")
        fitted, held = np.zeros((2, len(splits) + 1, n), bool)
        labels = np.full(n, -1)
        for i, (train, test) in enumerate(splits):
            fitted[i, rows[train]] = True
            held[i, rows[test]] = True
            labels[rows[test]] = i
        fitted[-1] = True
        masks = as_argument(fitted, bool), as_argument(held, bool)
        return cls(as_argument(labels, np.int32), len(splits), *masks)

    def masks(self, number: Array) -> tuple[Array, Array]:
        """The rows that are fitted, and those that are held out. Round 0 fits them all."""
        fold = jnp.where(number == 0, self.count, number - 1)
        if self.fitted is None or self.held is None:
            return self.labels != fold, self.labels == fold
        return self.fitted[fold], self.held[fold]


def is_leave_one_out(folds: object) -> bool:
    return isinstance(folds, str) and folds == "loo"


def are_labels(folds: PerRow) -> bool:
    if isinstance(folds, Splitter) or is_leave_one_out(folds):
        return False
    return isinstance(folds, str) or np.ndim(folds) > 0


@executable()
def _deal(key: Array, inputs: Inputs, groups: Groups | None, count: Array) -> Array:
    """Rows are stratified by their response, and groups by their size."""
    weights = inputs.usable_weights()
    if groups is not None:
        sizes = jax.ops.segment_sum(weights, groups.labels, groups.bound)
        return _deal_sorted(key, -sizes, sizes > 0, count)[groups.labels]
    y = inputs.y if inputs.y.ndim == 1 else jnp.argmax(inputs.y, axis=1)
    return _deal_sorted(
        key, y if inputs.trials is None else ratio(y, inputs.trials), weights > 0, count
    )


def _deal_sorted(key: Array, values: Array, live: Array, count: Array) -> Array:
    """Sort by `values`, ties at random and what is not `live` last, and deal in turn."""
    # Drawn by rank among the live rows, so that a dropped row changes no other's fold.
    ranks = jnp.cumsum(lax.optimization_barrier(live), dtype=jnp.uint32)  # not while compiling
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, ranks)
    ties = jax.vmap(lambda key: jax.random.bits(key, dtype=jnp.uint32))(keys)
    places = jnp.arange(len(values), dtype=jnp.int32)
    order = lax.sort(
        (~live, jnp.where(live, values, jnp.inf), jnp.where(live, ties, 0), places), num_keys=3
    )[3]
    return jnp.zeros_like(places).at[order].set(places % count)
