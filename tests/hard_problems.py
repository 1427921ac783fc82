"""Problems of the differential run that once went wrong, stored apart from its generator.

python -m tests.hard_problems "what it shows" SEED [--large]

adds one. The archive has an array for each "name/field" of `differential.draw`.
"""

import collections
import sys
from pathlib import Path

import numpy as np

from tests import differential

ARCHIVE = Path(__file__).with_suffix(".npz")


def load():
    problems = collections.defaultdict(dict)
    with np.load(ARCHIVE) as archive:
        for key, values in archive.items():
            name, _, field = key.rpartition("/")
            problems[name][field] = values[()]
    return dict(problems)


def save(problems):
    arrays = {f"{name}/{k}": v for name, fields in problems.items() for k, v in fields.items()}
    np.savez_compressed(ARCHIVE, **arrays)


if __name__ == "__main__":
    save(load() | {sys.argv[1]: differential.draw(int(sys.argv[2]), "--large" in sys.argv)})
