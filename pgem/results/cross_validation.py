"""What cross-validation returns."""

from typing import Any

import numpy as np
from jax import Array

from pgem.numerics import is_traced
from pgem.numerics.pytree import Pytree, static
from pgem.results.batches import Batched
from pgem.results.fit import Fit


class CrossValidation(Batched, Pytree):
    """Held-out scores along a path, for L strengths and F folds.

    Attributes:
        scores: (F, L); NaN where a fold's fit failed or its score is undefined.
        mean, std_error: (L,) over the folds, weighted by their size; NaN where one's fit failed.
        best_index, one_se_index: the best strength, and the largest within one standard error.
        path: the `Fit` of all rows at each strength.
        fold_status: (F, L).
        folds: (n,) each row's fold.
        predictions: with `keep=`, what `predict` gives each row at `best_lam` by the fit of its
            fold, which did not see it. NaN for a row that no fold held out.
        relax: with `relax=`, the chosen share of the unpenalised refit, to which all else refers.
        relaxed_means: with `relax=`, `mean` for each share that was tried.
        leaves_one_out: whether each row was left out alone. The F parts then only group the scores.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> pgem.cross_validate(X, y, folds=[0] * 8 + [1] * 12, n_lams=4).scores.shape
    (2, 4)
    """

    _unbatched_axes = ("best_index", 0)

    scores: Array
    mean: Array
    std_error: Array
    best_index: Array
    one_se_index: Array
    path: Fit
    fold_status: Array
    folds: Array
    metric: str = static()
    relax: Array | None = None
    relaxed_means: Array | None = None
    leaves_one_out: bool = static(default=False)
    predictions: Array | None = None

    @property
    def lams(self) -> Array:
        assert self.path.lams is not None
        return self.path.lams

    @property
    def best_lam(self) -> Array:
        return self.fit.lams  # type: ignore[return-value]

    @property
    def one_se_lam(self) -> Array:
        return self.one_se_fit.lams  # type: ignore[return-value]

    @property
    def fit(self) -> Fit:
        """The model refitted on all rows at `best_lam`."""
        return self._fit_at(self.best_index)

    @property
    def one_se_fit(self) -> Fit:
        return self._fit_at(self.one_se_index)

    def _fit_at(self, index: Array) -> Fit:
        return self.path[*np.indices(self.batch_shape, sparse=True), index]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a line for each strength."""
        import pandas

        self.require_single("to_frame")
        coef = np.asarray(self.path.coef)
        places = np.arange(len(coef))
        columns = {
            "lam": self.lams,
            "mean": self.mean,
            "std_error": self.std_error,
            "nonzero": np.count_nonzero(coef.reshape(len(coef), -1), axis=1),
            "best": places == int(self.best_index),
            "one_se": places == int(self.one_se_index),
        }
        return pandas.DataFrame({name: np.asarray(values) for name, values in columns.items()})

    def __repr__(self) -> str:
        if not isinstance(self.scores, Array | np.ndarray) or is_traced(self):
            return f"CrossValidation({self.metric}, traced)"
        *batch, folds, strengths = self.scores.shape
        held = "leaving one out" if self.leaves_one_out else f"{folds} folds"
        heading = f"CrossValidation({self.metric}, {held}, {strengths} strengths"
        if batch:
            return f"{heading}, batch {tuple(batch)})"

        def chosen(title: str, index: Array) -> str:
            lam, mean, error, coef = (
                np.asarray(values)[int(index)]
                for values in (self.lams, self.mean, self.std_error, self.path.coef)
            )
            return f"{title} lam={lam:.4g}: {mean:.4g} ± {error:.2g}, {np.sum(coef != 0)} nonzero"

        best = chosen("best", self.best_index)
        one_se = chosen("one-se", self.one_se_index)
        return f"{heading}; {best}; {one_se})"
