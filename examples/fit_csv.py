"""Fit a formula to a CSV file, as people and spreadsheets save them.

    python examples/fit_csv.py births.csv "low ~ age + factor(race)"

It needs the extra [formula]. What a file makes plain is detected: its byte-order mark, delimiter
and decimal mark, and titles or empty rows around the table. What it does not is left to an option.
"""

import argparse
import codecs
import collections
import csv
import io
import re
import sys
import unicodedata
from pathlib import Path

import jax
import pandas as pd

import pgem

FAMILIES = {
    "binomial": pgem.Binomial(),
    "poisson": pgem.Poisson(),
    "negative-binomial": pgem.NegativeBinomial(),
    "multinomial": pgem.Multinomial(),
}
MISSING = {"", "NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null"}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding or marked)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} is not UTF-8: pass --encoding, such as cp1252.") from None
    if "\0" in text:
        raise ValueError("The file holds zero bytes: pass --encoding, such as utf-16-le.")
    return unicodedata.normalize("NFC", text).removesuffix("\x1a")


def split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The rows that hold anything, each with its line number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return [(line, row) for line, row in rows if any(row)]


def usual_width(rows: list[tuple[int, list[str]]]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it."""
    widths = collections.Counter(len(row) for _, row in rows if len(row) > 1)
    return max(widths.items(), key=lambda item: item[1], default=(1, 0))


def as_column(name: str, cells: list[str], decimal: str | None) -> pd.Series:
    """Numbers if every cell is one, and otherwise text, which pgem examines."""
    text = pd.Series([None if cell in MISSING else cell for cell in cells], dtype=object)
    present = [cell for cell in cells if cell not in MISSING]
    commas = [cell for cell in present if re.fullmatch(r"[-+−]?\d*,\d+", cell)]
    if decimal is None and commas and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for c in commas):
        raise ValueError(f"In {name!r}, is {commas[0]!r} thousands or a fraction? Pass --decimal.")
    digits = text.str.replace("−", "-")
    if decimal is not None:
        thousands = re.escape("." if decimal == "," else ",")
        digits = digits.str.replace(rf"{thousands}(?=\d{{3}}(\D|$))", "", regex=True)
    if decimal == "," or (decimal is None and not any("." in cell for cell in present)):
        digits = digits.str.replace(",", ".")
    numbers = pd.to_numeric(digits, errors="coerce")
    return numbers.convert_dtypes() if numbers.count() == len(present) else text


def read_csv(path: Path, encoding: str | None = None, decimal: str | None = None) -> pd.DataFrame:
    text = re.sub(r"\Asep=.\s*\n", "", decode(path.read_bytes(), encoding))
    rows = max((split(text, mark) for mark in ";\t|,"), key=lambda rows: usual_width(rows)[1])
    width, _ = usual_width(rows)
    while rows and sum(map(bool, rows[0][1])) < min(width, 2):  # a title
        rows.pop(0)
    if len(rows) < 2:
        raise ValueError("The file holds no table.")
    header = rows[0][1]
    for line, row in rows[1:]:
        if any(row[len(header) :]) or any(header[len(row) :]):
            raise ValueError(f"Line {line} has {len(row)} cells, but the header has {len(header)}.")
        if row == header:
            raise ValueError(f"Line {line} repeats the header.")
    columns = [
        as_column(name, [row[j] for _, row in rows[1:]], decimal).rename(name)
        for j, name in enumerate(header)
        if name
    ]
    return pd.concat(columns, axis=1)


def main(words: list[str] | None = None) -> str:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("formula")
    parser.add_argument("--family", choices=FAMILIES, default="binomial")
    parser.add_argument("--missing", choices=["raise", "drop"], default="raise")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK")
    parser.add_argument("--encoding")
    args = parser.parse_args(words)
    table, family = read_csv(args.file, args.encoding, args.decimal), FAMILIES[args.family]
    with jax.enable_x64(True):
        fit = pgem.fit(
            args.formula, table, family=family, missing=args.missing, covariance="observed"
        )
        return pgem.summary(fit)


if __name__ == "__main__":
    try:
        print(main())
    except (ValueError, OSError, LookupError, csv.Error) as error:
        sys.exit(str(error))
