"""A response of labels as numbers, and what looks wrong in text that is taken for levels."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from pgem.families import Family
from pgem.inputs.tables.columns import Column, is_numeral, shown
from pgem.numerics import is_traced
from pgem.numerics.arrays import AnyArray, on_host
from pgem.results import warn
from pgem.results.schema import Labels

# Digits with a currency, a percent sign, a decimal comma or thousands marks; or a date.
_LIKE_A_NUMBER = re.compile(r"[\s$€£<>(+−-]*\d[\d\s.,'’]*(e[-+]?\d+)?[\s%$€£)-]*", re.IGNORECASE)
_LIKE_A_DATE = re.compile(r"\s*\d{1,4}[-/. ](\d{1,2}|[a-z]{3,9})[-/. ]\d{2,4}([\sT].*)?", re.I)
_LIKE_NOTHING = frozenset(["", "?", ".", "-", "na", "n/a", "#n/a", "nan", "null"])
_LIKE_A_RANGE = re.compile(r"[\s$€£]*\d[\d.,]*\s*(-|–|to)[\s$€£]*\d[\d.,]*[\s%]*")
_MOST_BANDS = 25
_MOST_CLASSES = 10_000


def read_response(
    y: Column, family: Family, known: Labels, live: np.ndarray | None, *, more_to_come: bool
) -> tuple[AnyArray, Family, Labels]:
    """y as numbers, the family with its classes counted, and their labels.

    `known` labels are those of earlier rows. If there are `more_to_come`, unused ones may occur.
    """
    if not family.has_labels:
        return y.numbers(), family, None
    if y.values.shape[1:] not in ((), (1,)):  # counts of each class
        family = family.with_classes(y.values.shape[1]) if family.infers_classes else family
        return y.numbers(), family, known or tuple(range(family.n_outcomes))
    if known is not None and known != tuple(range(len(known))):
        return _places(y, known, live), family, known
    if family.has_cutpoints and known is None:
        y = _in_order(y)
    in_own_order = family.has_cutpoints and y.ordered
    if not (family.infers_classes or in_own_order) and _holds_numbers(y, family.n_outcomes):
        boolean = y.values.dtype == bool and family.n_outcomes == 2
        return y.numbers(), family, (False, True) if boolean else tuple(range(family.n_outcomes))
    if known is not None:
        return _places(y, known, live), family, known
    if is_traced(y.values):
        name = type(family).__name__
        raise ValueError(f"Traced labels cannot be counted: pass {name}(n_classes).")
    if y.levels is None:
        y = (y if family.has_cutpoints else _whole_numbers(y)).as_levels()
    classes = _classes(y, family, live, more_to_come)
    family = family.with_classes(len(classes)) if family.infers_classes else family
    return _places(y, classes, live), family, classes


def _in_order(y: Column) -> Column:
    """As numbers, unless it is an ordered categorical."""
    if y.ordered:
        return y
    if any(isinstance(level, str | bytes) for level in y.levels or ()):
        raise ValueError(
            f"{y.name} is text with no order ({shown(y.levels or ())}), but Ordinal needs one. "
            "Make it an ordered categorical, as by pandas.Categorical(y, levels, ordered=True), "
            "or numbers."
        )
    return y if y.levels is None and y.values.ndim == 1 else Column(y.name, y.numbers().ravel())


def _holds_numbers(y: Column, count: int) -> bool:
    return y.levels is None or set(y.levels) <= set(range(count))


def _whole_numbers(y: Column) -> Column:
    if y.values.ndim == 1 and (y.values.dtype.kind in "iu" or y.exact is not None):
        return y
    values = on_host(y.numbers()).ravel()
    if values.dtype.kind != "f":
        return Column(y.name, values)
    if (broken := ~np.isnan(values) & ((values != np.floor(values)) | np.isinf(values))).any():
        row = int(broken.argmax())
        raise ValueError(f"{y.name} is {values[row]:g} at row {row}: labels must be whole numbers.")
    return Column(y.name, np.nan_to_num(values).astype(np.int64), np.isnan(values))


def _places(y: Column, classes: Sequence[Hashable], live: np.ndarray | None) -> np.ndarray:
    if y.values.ndim == 2:
        y = Column(y.name, y.values[:, 0])
    places = y.places_in(classes, live)
    return np.where(places < 0, np.nan, places)


def _classes(
    y: Column, family: Family, live: np.ndarray | None, more_to_come: bool
) -> tuple[Hashable, ...]:
    assert y.levels is not None
    used = y.used_levels(live)
    if twins := _spelt_twice(used):
        message = f"{y.name} holds both {twins[0]!r} and {twins[1]!r}: spell each label in one way."
        if not (family.infers_classes or family.class_shape or family.has_cutpoints):
            raise ValueError(message)
        warn(message)
    if family.infers_classes and not family.has_cutpoints and len(used) > _MOST_CLASSES:
        raise ValueError(
            f"{y.name} has {len(used):,} different labels, and Multinomial() counts at most "
            f"{_MOST_CLASSES:,}. If they are classes and not ids, pass Multinomial({len(used)}), "
            "which takes text, or numbers from 0 up."
        )
    if family.infers_classes:
        choices = [y.levels if more_to_come and y.declared else used, y.levels]
    else:
        choices = [levels for levels in (used, y.levels) if len(levels) == family.n_outcomes]
    if classes := next((levels for levels in choices if len(levels) >= 2), None):
        _warn_of_blanks(y.name, classes)
        return classes
    if len(used) == 1:
        raise ValueError(
            f"{y.name} is {used[0]!r} at row {int(y.missing.argmin())} and in every other row. "
            "Make it categorical to name the labels that do not occur."
        )
    wanted = "at least 2" if family.infers_classes else family.n_outcomes
    raise ValueError(
        f"{y.name} has {len(used)} labels ({shown(used)}), but {type(family).__name__} needs "
        f"{wanted}. Mend or drop the strays, or for that many classes use Multinomial()."
    )


def _spelt_twice(levels: Sequence[Hashable]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str):
            if (plain := " ".join(level.split()).casefold()) in seen:
                return seen[plain], level
            seen[plain] = level
    return None


def _warn_of_blanks(name: str, levels: Sequence[Hashable]) -> None:
    for level in levels:
        if isinstance(level, str) and level.strip().casefold() in _LIKE_NOTHING:
            if level != "-" or "+" not in levels:
                warn(
                    f"{name} has the level {level!r}. If that marks a missing value, make it null."
                )
            return


def _are_bands(texts: Sequence[str]) -> bool:
    """Such as "<25", "25-29" and ">29"; or "<40" and ">=40"."""
    has_range = len(texts) <= _MOST_BANDS and any(map(_LIKE_A_RANGE.fullmatch, texts))
    return has_range or all(text.lstrip()[:1] in "<>" for text in texts)


def warn_if_suspect(name: str, levels: Sequence[Hashable]) -> None:
    """For text that a formula takes for a factor, though nobody declared it one."""
    texts = list(map(str, levels))
    patterns = {"dates": _LIKE_A_DATE} | ({} if _are_bands(texts) else {"numbers": _LIKE_A_NUMBER})
    for kind, pattern in patterns.items():
        alike = list(filter(pattern.fullmatch, texts))
        if 2 * len(alike) > len(texts) or (len(alike) >= 2 and 2 * len(alike) == len(texts)):
            strays = [text for text in texts if not pattern.fullmatch(text)]
            culprit = next(iter(strays or [t for t in texts if not is_numeral(t)] or texts))
            return warn(
                f"{name} looks like {kind}, but is text such as {culprit!r}, and so became a "
                f"factor of {len(texts)} levels. Convert it, or read the file with the right "
                "decimal= and na_values=. If a factor is meant, write factor() around it."
            )
    warn_if_spelt_twice(name, levels)
    _warn_of_blanks(name, levels)


def warn_if_spelt_twice(name: str, levels: Sequence[Hashable]) -> None:
    if twins := _spelt_twice(levels):
        warn(f"{name} has the levels {twins[0]!r} and {twins[1]!r}: are they one, spelt twice?")
