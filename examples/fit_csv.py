"""Fit a formula to a CSV file.

    python examples/fit_csv.py births.csv "low ~ age + factor(race)" --sep ";" --decimal ,

It needs the extra [formula]. The options that describe the file are those of `pandas.read_csv`.
"""

import argparse
import sys

import pandas as pd

import pgem

FAMILIES = "binomial", "poisson", "negative-binomial", "multinomial"


def main(words: list[str] | None = None) -> str:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("formula")
    parser.add_argument("--family", choices=FAMILIES, default="binomial")
    parser.add_argument("--missing", choices=["raise", "drop"], default="raise")
    parser.add_argument("--sep", default=",")
    parser.add_argument("--decimal", default=".")
    parser.add_argument("--thousands")
    parser.add_argument("--encoding")
    parser.add_argument("--skiprows", type=int)
    parser.add_argument("--na-values", nargs="+")
    options = vars(parser.parse_args(words))
    file, formula, family, missing = map(options.pop, ("file", "formula", "family", "missing"))
    table = pd.read_csv(file, index_col=False, **options)
    family = family.replace("-", "_")
    return pgem.fit(formula, table, family=family, missing=missing, covariance="observed").summary()


if __name__ == "__main__":
    try:
        print(main())
    except (ValueError, OSError, LookupError) as error:
        sys.exit(str(error))
