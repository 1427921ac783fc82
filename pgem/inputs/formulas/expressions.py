"""An expression in a formula, in R's spelling or Python's, as Python code with R's meaning.

Tokens are first respelt so that Python's parser gives them R's precedence, and the tree is then
rewritten to call the functions in `transforms`.
"""

import ast
import functools
import keyword
import re
from collections.abc import Collection

QUOTED = r"`[^`]*`|\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'"
NAME = r"[^\W\d][\w.]*"
# Before the name of a function, it keeps a column of that name from hiding it.
FUNCTION = "_function_"

_ALIAS = "_pgem_column_"
_TOKEN = re.compile(
    rf"(?P<quoted>{QUOTED})|(?<![\w.])(?P<name>{NAME})(?P<after>\s*\(|\s*=(?!=))?"
    r"|(?<![\w.])(?P<first>\d+)\s*:\s*(?P<last>\d+)(?![\w.])(?![^\[{]*[\]}])"
    r"|%in%|%%|%/%|&&?|\|\|?|!(?!=)|\^"
)
# R's binary operators between percent signs bind as tightly as a power.
_SPECIAL = {"%in%": "_is_in", "%%": "_remainder", "%/%": "_quotient"}
_RESPELT = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "^": "**"}
_MAY_WRAP: dict[type, str] = {ast.Add: "_sum", ast.Sub: "_difference", ast.Mult: "_product"}
_DIVISIONS = (ast.Div, ast.FloorDiv, ast.Mod)
# Stands between two `**` for a caret, which so keeps its spelling and gets a power's precedence.
_CARET = "_pgem_caret"
_SUMMARIES = re.compile(
    r"(nan)?(mean|median|average|sd|std|var|min|max|sum|quantile|percentile|IQR|len|length)"
)


def alias(column: str) -> str:
    """An identifier that no other column shares."""
    return _ALIAS + column.encode().hex()


def column_of(identifier: str) -> str:
    coded = re.fullmatch(rf"{_ALIAS}((?:[0-9a-f]{{2}})+)", identifier)
    return identifier if coded is None else bytes.fromhex(coded[1]).decode()


def as_python(text: str, columns: Collection[str]) -> str:
    def respelt(token: re.Match[str]) -> str:
        if token["quoted"]:
            return f" {alias(token[0][1:-1])} " if token[0][0] == "`" else token[0]
        if token["name"]:
            return _name(token["name"], token["after"] or "", columns)
        if token["first"]:
            return f"_range({token['first']}, {token['last']})"
        if token[0] in _SPECIAL:
            return f" ** {_SPECIAL[token[0]]} ** "
        return _RESPELT[token[0]]

    source = " ".join(_TOKEN.sub(respelt, text).splitlines()).strip()
    return ast.unparse(_AsInR(source).visit(ast.parse(source, mode="eval")))


def as_shown(text: str) -> str:
    """With the spacing that Python would print, if it is Python; and none about a caret."""

    def respelt(token: re.Match[str]) -> str:
        if token[0] == "^":
            return f" ** {_CARET} ** "
        return alias(token[0][1:-1]) if token[0][0] == "`" else token[0]

    try:
        spaced = ast.unparse(ast.parse(re.sub(rf"{QUOTED}|\^", respelt, text).strip(), mode="eval"))
    except SyntaxError:
        return " ".join(text.split())
    spaced = re.sub(rf"(?<={_CARET} \*\* )\((-[\w.]+)\)", r"\1", spaced)
    spaced = spaced.replace(f" ** {_CARET} ** ", "^")
    return re.sub(rf"{_ALIAS}[0-9a-f]*", lambda m: f"`{column_of(m[0])}`", spaced)


def argument_of(code: str, function: str) -> str | None:
    """If `code` is a call of this `function`, the code of its one argument."""
    call = ast.parse(code, mode="eval").body
    name = getattr(getattr(call, "func", None), "id", "").removeprefix(FUNCTION)
    if not isinstance(call, ast.Call) or name != function:
        return None
    if len(call.args) != 1 or call.keywords:
        raise ValueError(f"In a formula, {function}() takes one argument.")
    return ast.unparse(call.args[0])


def _name(name: str, after: str, columns: Collection[str]) -> str:
    if name == "contr.treatment" and after:
        return "_treatment" + after
    if "=" in after or (after and name.startswith(("as.", "is."))):
        return name.replace(".", "_") + after
    if after and name in columns and not keyword.iskeyword(name):
        return FUNCTION + name + after
    owner = name.rpartition(".")[0] if after else name  # of a method
    if owner in columns and (keyword.iskeyword(owner) or not owner.isidentifier()):
        return alias(owner) + name[len(owner) :] + after
    return name + after


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def _is_special(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in _SPECIAL.values()


def _powers(node: ast.expr) -> list[ast.expr]:
    """The operands of a ** b ** c."""
    is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)
    return [node.left, *_powers(node.right)] if is_power else [node]  # type: ignore[attr-defined]


class _AsInR(ast.NodeTransformer):
    def __init__(self, source: str) -> None:
        self.source = source.encode()
        self.summaries = 0

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "_both" if isinstance(node.op, ast.And) else "_either"
        return functools.reduce(functools.partial(_call, function), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return _call("_negation", self.visit(node.operand))
        if not isinstance(node.op, ast.USub) or isinstance(node.operand, ast.Constant):
            return ast.UnaryOp(node.op, self.visit(node.operand))
        bare = b"(" not in self.source[node.col_offset : node.operand.col_offset]
        if bare and any(map(_is_special, operands := _powers(node.operand))):
            return self._chain(operands, negated=True)
        return ast.UnaryOp(node.op, _call("_number", self.visit(node.operand)))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.Pow):
            return self._chain(_powers(node))
        left, right = self.visit(node.left), self.visit(node.right)
        if type(node.op) in _MAY_WRAP:
            return _call(_MAY_WRAP[type(node.op)], left, right)
        if isinstance(node.op, _DIVISIONS):
            return ast.BinOp(_call("_number", left), node.op, _call("_number", right))
        return ast.BinOp(left, node.op, right)

    def _chain(self, operands: list[ast.expr], negated: bool = False) -> ast.expr:
        """Powers first, then a leading minus, then the special operators from the left."""
        if marks := [i for i, operand in enumerate(operands) if _is_special(operand)]:
            last = marks[-1]
            sides = self._chain(operands[:last], negated), self._chain(operands[last + 1 :])
            return ast.Call(operands[last], list(sides), [])
        value: ast.expr = self.visit(operands[0])
        value = _call("_power", value, self._chain(operands[1:])) if operands[1:] else value
        return ast.UnaryOp(ast.USub(), _call("_number", value)) if negated else value

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = getattr(node.func, "attr", getattr(node.func, "id", ""))
        if not _SUMMARIES.fullmatch(name.removeprefix(FUNCTION)):
            return node
        self.summaries += 1  # formulaic keeps one state for calls that are spelt alike
        has_axis = any(word.arg == "axis" for word in node.keywords)
        several = name.endswith(("quantile", "percentile")) and not has_axis
        return _call("_as_fitted", node, ast.Constant(self.summaries), ast.Constant(int(several)))

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node
