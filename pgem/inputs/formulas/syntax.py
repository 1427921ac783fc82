"""Parsing a formula: formulaic's grammar, with R's meanings for the response and `offset`.

formulaic sees only a placeholder for each call and each column, so that it can neither refuse R's
spellings nor confuse names. `expressions` translates the calls.
"""

import contextlib
import functools
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from pgem.inputs.formulas.expressions import (
    NAME,
    QUOTED,
    argument_of,
    as_python,
    as_shown,
    column_of,
)

_VARIABLE = re.compile(
    rf"Q\(\s*([\"'])(?P<q>.*?)\1\s*\)|`(?P<ticked>[^`]*)`|{QUOTED}"
    r"|(?<![\w.])(?P<plain>[^\W\d]\w*)\b(?!\s*(?:\(|=(?!=)))"
)
_OFFSET = re.compile(r"offset\((.*)\)", re.DOTALL)
_OPERAND = re.compile(rf"`[^`]*`|(?<![\w.%]){NAME}|\{{")
# glmmTMB's, around a random term. Its exp() cannot be told from the function.
_STRUCTURES = ("ar1", "cs", "diag", "gau", "homcs", "homdiag", "mat", "ou", "rr", "toep", "us")
_MOST_FACTORS = 20_000
_MOST_TERMS = 500_000


class Factor(NamedTuple):
    """What a formula multiplies into terms."""

    text: str  # as results name it
    method: str  # formulaic's: "lookup", "literal" or "python"
    code: str  # what is evaluated

    @property
    def variables(self) -> list[str]:
        if self.method != "python":
            return [self.code] * (self.method == "lookup")
        found = (
            m["q"] or m["ticked"] or column_of(m["plain"] or "")
            for m in _VARIABLE.finditer(self.code)
        )
        return [name for name in found if name]

    @property
    def words(self) -> list[str]:
        """The variables, and the names of functions too."""
        return [*self.variables, *re.findall(r"\w+", self.code)]


Term = tuple[Factor, ...]
INTERCEPT: Term = (Factor("1", "literal", "1"),)


class Parsed(NamedTuple):
    response: tuple[Factor, ...]  # several for the columns of cbind()
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]


def title_of(term: Term) -> str:
    return ":".join(factor.text for factor in term)


def variables_of(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def parse(formula: str, columns: Collection[str], unused: Collection[str], counts: bool) -> Parsed:
    """`.` stands for the `unused` columns. With `counts`, a sum on the left lists the classes."""
    from formulaic.errors import FormulaicError

    left, tilde, right = _partition(formula, "~")
    if not tilde or not left.strip():
        raise ValueError(f"The formula needs a response, as in 'y ~ {formula.lstrip('~ ')}'.")
    if random_terms(formula)[1]:
        raise ValueError(f"{formula!r} has random effects: fit it by pgem.fit_mixed.")
    response = _response(left.strip(), columns, counts)
    others = [name for name in unused if name not in variables_of(response)]
    places: dict[Factor, str] = {}
    available = tuple(_placeholder(Factor(name, "lookup", name), places) for name in others)
    expanded = functools.partial(_expanded, available)

    try:
        if "|" in (masked := _masked(right, columns, places)):
            raise SyntaxError(
                "A random term stands alone in brackets, for pgem.fit_mixed: (1 | g). For a "
                "fixed effect, write + factor(g)."
            )
        typed = masked.count("_factor_") + len(available) * ("." in masked)
        if typed > _MOST_FACTORS or _products_in(masked, len(available)) > _MOST_TERMS:
            raise ValueError(
                f"The formula is too large: the limits are {_MOST_FACTORS:,} variables, and "
                f"{_MOST_TERMS:,} terms when it is multiplied out. For more, pass a matrix."
            )
        found = expanded(masked)
        if "%in%" in masked and set(found) != set(expanded(masked.replace("%in%", ":"))):
            raise SyntaxError("Without b itself, write a %in% b as a:b.")
        factors = {place: factor for factor, place in places.items()}
        terms = [
            tuple(
                factors.get(f.expr) or Factor(f.expr, f.eval_method.value, f.expr)
                for f in term.factors
            )
            for term in found
        ]
    except (FormulaicError, SyntaxError, AttributeError) as error:
        texts = {place: factor.text for factor, place in places.items()}
        reason = re.sub(r"_factor_\d+", lambda m: texts[m[0]], str(error).partition("\n")[0])
        raise ValueError(f"The formula {formula!r} cannot be parsed. {reason}") from None
    shifts = [term for term in terms if any(map(_offset_in, term))]
    if any(len(term) > 1 for term in shifts):
        raise ValueError("offset() cannot be part of an interaction.")
    _require_distinct({factor for term in terms for factor in term})
    offsets = filter(None, (_offset_in(term[0]) for term in shifts))
    return Parsed(response, tuple(term for term in terms if term not in shifts), tuple(offsets))


def _products_in(text: str, dot: int) -> float:
    """How many terms a right side multiplies out to, repeats included. `.` stands for `dot`."""
    sums = [
        (0.0, 0.0, "+")
    ]  # for each open bracket: the finished terms, the last, and its operator
    for token, power in re.findall(r"(%in%|[\w.]+|\S)\s*(?:(?:\^|\*\*)\s*(\d{1,9}))?", text):
        if token == "(":
            sums.append((0.0, 0.0, "+"))
        elif token in ("+", "-", "*", "/", ":", "%in%"):
            sums[-1] = (*sums[-1][:2], token)
        else:
            count = sum(sums.pop()[:2]) if token == ")" and sums[1:] else dot if token == "." else 1
            count = min(count, 1e9) ** min(int(power or 1), 30)
            done, last, operator = sums[-1]
            joined = {"*": last * count + last + count, ":": last * count}.get(
                operator, last + count
            )
            sums[-1] = (done + last, count, "+") if operator in "+-" else (done, joined, "+")
    return sum(sums[0][:2])


@functools.lru_cache(64)
def _expanded(available: tuple[str, ...], text: str) -> tuple[Any, ...]:
    """formulaic's terms for a right side, in which `.` stands for the `available` names."""
    from formulaic import Formula

    parsed = Formula(f"1 ~ {text}", _context={"__formulaic_variables_available__": [*available]})
    return tuple(parsed.rhs)  # type: ignore[attr-defined]


def random_terms(formula: str) -> tuple[str, list[tuple[str, str, str]]]:
    """`formula` without its terms such as (x | g), and each of those as (x, its bars, g)."""
    left, tilde, right = _partition(formula, "~")
    kept = []
    found = []
    for piece in split(right, "+"):
        term, minus, rest = (part.strip() for part in _partition(piece, "-"))
        inner = _unbracketed(term)
        effects, bar, grouping = _partition(inner, "|")
        if inner and not bar and (nested := random_terms(f"~{inner}"))[1]:
            found += nested[1]
            others = nested[0].removeprefix("~").strip()
            kept += [f"{'' if others == '1' else f'({others})'} {minus} {rest}".strip()]
            continue
        if (name := term.partition("(")[0].strip()) in _STRUCTURES and "|" in term:
            raise ValueError(
                f"The covariance structure {name}() is not offered. Write (x | g) for any "
                "covariance, or (x || g) for a diagonal one."
            )
        if bar:
            bar += "|" * grouping.startswith("|")
            found.append((effects.strip(), bar, grouping.removeprefix("|").strip()))
        kept += [f"{minus} {rest}".strip() if bar else piece]
    fixed = "".join(f" {own}" if own[0] == "-" else f" + {own}" for own in kept if own)
    return (f"{left}{tilde}{fixed.removeprefix(' +') or ' 1'}" if found else formula), found


def _unbracketed(text: str) -> str:
    """What one pair of brackets around all of `text` holds, or else nothing."""
    with contextlib.suppress(SyntaxError):
        if text.startswith("(") and _closing(text, 0) == len(text):
            return text[1:-1]
    return ""


def _placeholder(factor: Factor, places: dict[Factor, str]) -> str:
    return places.setdefault(factor, f"_factor_{len(places)}")


def _masked(text: str, columns: Collection[str], places: dict[Factor, str]) -> str:
    """`text` with a placeholder for each operand."""
    pieces = []
    while operand := _OPERAND.search(text):
        start, end = operand.span()
        name = operand[0].strip("`") if operand[0][0] == "`" else operand[0]
        factor = Factor(name, "lookup", name)
        if operand[0] == "{":
            end = _closing(text, start)
            factor = _expression(text[start + 1 : end - 1], columns)
        elif operand[0][0] != "`" and text[end : end + 1] in ("(", "["):
            while text[end : end + 1] in ("(", "["):
                end = _closing(text, end)
                end += len(m[0]) if (m := re.match(rf"\.{NAME}", text[end:])) else 0
            factor = _expression(text[start:end], columns)
        pieces += [text[:start], _placeholder(factor, places)]
        text = text[end:]
    return " ".join([*pieces, text])


def _closing(text: str, start: int) -> int:
    """Just beyond the bracket that closes the one at `start`."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|.", text[start:], re.DOTALL):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0:
            return start + match.end()
    raise SyntaxError(f"The bracket in {text[start:]!r} is not closed.")


def _require_distinct(factors: Collection[Factor]) -> None:
    spellings = {own for f in factors if f.method != "lookup" for own in (f.code, f.text)}
    for factor in factors:
        if factor.method == "lookup" and factor.code in spellings:
            raise ValueError(
                f"The column {factor.code!r} is spelt as another part of the formula is: rename it."
            )


def _offset_in(factor: Factor) -> Factor | None:
    if factor.method != "python" or (code := argument_of(factor.code, "offset")) is None:
        return None
    return Factor(_OFFSET.sub(r"\1", factor.text), "python", code)


def _partition(text: str, mark: str) -> tuple[str, str, str]:
    """`str.partition`, outside brackets and quotes."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|.", text, re.DOTALL):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == mark and depth == 0:
            return text[: match.start()], mark, text[match.end() :]
    return text, "", ""


def split(text: str, mark: str) -> list[str]:
    pieces = []
    found = mark
    while found:
        first, found, text = _partition(text, mark)
        pieces.append(first.strip())
    return pieces


def _response(text: str, columns: Collection[str], counts: bool) -> tuple[Factor, ...]:
    if bound := re.fullmatch(r"cbind\((.*)\)", text, re.DOTALL):
        parts = split(bound[1], ",")
    else:
        parts = split(text, "+") if counts and text not in columns else [text]

    def as_factor(part: str) -> Factor:
        name = part[1:-1] if re.fullmatch("`[^`]*`", part) else part
        if name in columns or name.isidentifier():
            return Factor(name, "lookup", name)
        return _expression(re.sub(r"^\{(.*)\}$|^\w+\s*=(?!=)(.*)", r"\1\2", part), columns)

    return tuple(map(as_factor, parts))


def _expression(text: str, columns: Collection[str]) -> Factor:
    try:
        return Factor(as_shown(text), "python", as_python(text, columns))
    except SyntaxError as error:
        raise ValueError(
            f"{text.strip()!r} in the formula cannot be parsed: {error.msg}."
        ) from None
