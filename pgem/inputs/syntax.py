"""Parsing a formula: formulaic's grammar, with R's meanings for the response, `^` and `offset`."""

import ast
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

_QUOTED = r"`[^`]*`|\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'"
_VARIABLE = re.compile(
    rf"Q\(\s*([\"'])(?P<q>.*?)\1\s*\)|`(?P<ticked>[^`]*)`|{_QUOTED}"
    r"|(?<![\w.])(?P<plain>[^\W\d]\w*)\b(?!\s*(?:\(|=(?!=)))"
)
_OFFSET = re.compile(r"offset\((.*)\)", re.DOTALL)


class Factor(NamedTuple):
    """What a formula multiplies into terms."""

    text: str  # as results name it
    method: str  # formulaic's: "lookup", "literal" or "python"
    code: str  # what is evaluated

    @property
    def variables(self) -> list[str]:
        if self.method != "python":
            return [self.code] * (self.method == "lookup")
        found = (m["q"] or m["ticked"] or m["plain"] for m in _VARIABLE.finditer(self.code))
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


def variables_of(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def parse(formula: str, columns: Collection[str], unused: Collection[str], counts: bool) -> Parsed:
    """`.` stands for the `unused` columns. With `counts`, a sum on the left lists the classes."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    left, tilde, right = _partition(formula, "~")
    if not tilde or not left.strip():
        raise ValueError(f"The formula needs a response, as in 'y ~ {formula.lstrip('~ ')}'.")
    response = _response(left.strip(), columns, counts)
    others = [name for name in unused if name not in variables_of(response)]
    try:
        parsed = Formula(f"1 ~ {right}", _context={"__formulaic_variables_available__": others})
        found: Any = parsed.rhs  # type: ignore[attr-defined]
        terms = [
            tuple(_factor(f.expr, f.eval_method.value) for f in term.factors) for term in found
        ]
    except (FormulaicError, SyntaxError, AttributeError) as error:
        raise ValueError(f"The formula {formula!r} cannot be parsed. {error}") from None
    shifts = [term for term in terms if any(_is_offset(factor) for factor in term)]
    if any(len(term) > 1 for term in shifts):
        raise ValueError("offset() cannot be part of an interaction.")
    offsets = (_factor(_OFFSET.sub(r"\1", term[0].text), "python") for term in shifts)
    return Parsed(response, tuple(term for term in terms if term not in shifts), tuple(offsets))


def _is_offset(factor: Factor) -> bool:
    return factor.method == "python" and _OFFSET.fullmatch(factor.text) is not None


def _partition(text: str, mark: str) -> tuple[str, str, str]:
    """`str.partition`, outside brackets and quotes."""
    depth = 0
    for match in re.finditer(rf"{_QUOTED}|.", text, re.DOTALL):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == mark and depth == 0:
            return text[: match.start()], mark, text[match.end() :]
    return text, "", ""


def _split(text: str, mark: str) -> list[str]:
    first, found, rest = _partition(text, mark)
    return [first.strip(), *(_split(rest, mark) if found else ())]


def _response(text: str, columns: Collection[str], counts: bool) -> tuple[Factor, ...]:
    if bound := re.fullmatch(r"cbind\((.*)\)", text, re.DOTALL):
        parts = _split(bound[1], ",")
    else:
        parts = _split(text, "+") if counts and text not in columns else [text]

    def as_factor(part: str) -> Factor:
        name = part[1:-1] if re.fullmatch("`[^`]*`", part) else part
        if name in columns or name.isidentifier():
            return Factor(name, "lookup", name)
        return _factor(re.sub(r"^\{(.*)\}$|^\w+\s*=(?!=)(.*)", r"\1\2", part).strip(), "python")

    return tuple(map(as_factor, parts))


def _factor(text: str, method: str) -> Factor:
    """With `^` as a power, and whole powers taken in floats, which cannot wrap around."""
    if method != "python" or not re.search(r"\^|\*\*", text):
        return Factor(text, method, text)
    caret = "^" if _is_logical(text) else "**"

    def in_code(match: re.Match[str]) -> str:
        if not match["sign"] or (match["sign"] == "^" == caret):
            return match[0]
        return f" ** {match['whole']}.0" if match["whole"] else " ** "

    power = rf"{_QUOTED}|(?<=[^\s(,])\s*(?P<sign>\^|\*\*)\s*(?P<whole>-?\d+(?![\w.]))?"
    shown = re.sub(rf"({_QUOTED})|\s*(\^)\s*", r"\1\2", text)
    return Factor(shown if caret == "**" else text, method, re.sub(power, in_code, text))


def _is_logical(text: str) -> bool:
    """Whether every `^` joins two comparisons, and so must be an exclusive or."""
    try:
        nodes = ast.walk(ast.parse(re.sub("`[^`]*`", "name", text)))
    except SyntaxError:
        return False
    carets = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    return all(isinstance(side, ast.Compare) for n in carets for side in (n.left, n.right))
