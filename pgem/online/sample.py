"""A uniform sample of a stream's rows, in bounded memory, whose fit is where exact passes start."""

import dataclasses
import math
from typing import Any

import numpy as np

from pgem.inputs import Data
from pgem.inputs.arrays.matrices import is_scipy
from pgem.online import tuning

_BY_ROW = ("X", "y", "trials", "weights", "offset")
_IF_ABSENT = {"trials": 1, "weights": 1, "offset": 0}


class Sample:
    """Each live row draws a number, and those with the smallest are kept."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.bar = 1.0
        self.parts: list[tuple[np.ndarray, Data]] = []
        self.rows = 0
        self.weight = 0.0
        self.largest_y = 0.0

    def add(self, data: Data) -> None:
        weights = np.ones(data.shape[0]) if data.weights is None else np.asarray(data.weights)
        live = weights > 0
        draws = self.random.random(len(weights))
        self.rows = self.rows + int(live.sum())
        self.weight = self.weight + weights.sum(dtype=float)
        self.largest_y = max(self.largest_y, np.max(np.asarray(data.y)[live], initial=0))
        kept = np.flatnonzero(live & (draws < self.bar))
        self.parts.append((draws[kept], data.part(kept)))
        if len(self.parts) > 64 or sum(len(d) for d, _ in self.parts) > 2 * _capacity(data):
            self._thin()

    def _thin(self) -> None:
        draws, parts = zip(*self.parts, strict=True)
        draws = np.concatenate(draws)
        data = _joined(parts)
        kept = np.sort(np.argsort(draws)[: _capacity(data)])
        self.bar = min(self.bar, draws[kept].max()) if len(kept) < len(draws) else self.bar
        self.parts = [(draws[kept], data.part(kept))]

    @classmethod
    def of_all(cls, samples: list["Sample"]) -> "Sample":
        whole = cls(0)
        whole.parts = [part for sample in samples for part in sample.parts]
        whole.rows = sum(s.rows for s in samples)
        whole.weight = sum(s.weight for s in samples)
        whole.largest_y = max(sample.largest_y for sample in samples)
        if whole.rows == 0:
            raise ValueError("The stream held no rows.")
        if len({sample.parts[-1][1].schema for sample in samples if sample.parts}) > 1:
            raise ValueError(
                "The processes found different columns, levels or transforms in their rows. Make "
                "text categorical with the same levels everywhere, and scale by fixed numbers."
            )
        whole._thin()
        return whole

    @property
    def is_everything(self) -> bool:
        return len(self.parts[0][0]) == self.rows

    @property
    def drawn(self) -> Data:
        return self.parts[0][1]

    @property
    def weighted_up(self) -> Data:
        """To stand for all rows."""
        data = self.drawn
        weights = np.ones(data.shape[0]) if data.weights is None else data.weights
        return dataclasses.replace(data, weights=weights * (self.weight / weights.sum()))


def _capacity(data: Data) -> int:
    columns = data.shape[1] + 1
    width = columns + math.prod(data.model.family.class_shape)
    return max(
        min(tuning.SAMPLE_ENTRIES // width, tuning.MOST_SAMPLED_ROWS),
        tuning.ROWS_FOR_A_COLUMN * columns,
    )


def _joined(parts: tuple[Data, ...]) -> Data:
    joined: dict[str, Any] = {"n_dropped": None}
    for name in _BY_ROW:
        given = [getattr(part, name) for part in parts]
        if (like := next((values for values in given if values is not None), None)) is None:
            continue
        if any(map(is_scipy, given)):
            from scipy import sparse

            joined[name] = sparse.vstack([sparse.csr_matrix(X) for X in given], "csr")
            continue
        joined[name] = np.concatenate(
            [
                np.full((part.shape[0], *like.shape[1:]), _IF_ABSENT[name]) if own is None else own
                for part, own in zip(parts, given, strict=True)
            ]
        )
    return dataclasses.replace(parts[-1], **joined)
