"""The bugs that can be planted in one source file."""

import ast
import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

_OTHER_OPERATOR: dict[type[ast.AST], type[ast.AST]] = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.FloorDiv,
    ast.FloorDiv: ast.Mult,
    ast.And: ast.Or,
    ast.Or: ast.And,
    ast.Lt: ast.LtE,
    ast.LtE: ast.Lt,
    ast.Gt: ast.GtE,
    ast.GtE: ast.Gt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
    ast.Is: ast.IsNot,
    ast.IsNot: ast.Is,
    ast.In: ast.NotIn,
    ast.NotIn: ast.In,
}
_OTHER_FUNCTION = {"min": "max", "max": "min", "any": "all", "all": "any"}


class Mutant(NamedTuple):
    path: Path
    function: tuple[int, str]
    """The first line and the name of the function that it is in."""
    node: ast.stmt | ast.expr
    replacement: str

    def __str__(self) -> str:
        was = ast.unparse(self.node).partition("\n")[0]
        place = f"{self.path}:{self.node.lineno} in {self.function[1]}"
        return f"{place}: {was[:90]}  ->  {self.replacement[:90]}"

    def applied_to(self, source: bytes) -> bytes:
        lines, node = source.splitlines(keepends=True), self.node
        start = sum(map(len, lines[: node.lineno - 1])) + node.col_offset
        end = sum(map(len, lines[: (node.end_lineno or 0) - 1])) + (node.end_col_offset or 0)
        text = f"({self.replacement})" if isinstance(node, ast.expr) else self.replacement
        return source[:start] + text.encode() + source[end:]


def mutants_of(root: Path, path: Path) -> Iterator[Mutant]:
    """Only inside functions. Constants of a module are mostly tuning, and messages are spared."""
    for function in ast.walk(ast.parse((root / path).read_bytes())):
        if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
            first = min(one.lineno for one in (function, *function.decorator_list))
            for node in _nodes(function.body):
                for changed, replacement in _changes(node):
                    yield Mutant(path, (first, function.name), changed, replacement)


def _nodes(body: list[ast.stmt]) -> Iterator[ast.AST]:
    pending: list[ast.AST] = [*body]
    while pending:
        node = pending.pop()
        if not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.JoinedStr):
            yield node
            pending += [] if _is_spared(node) else ast.iter_child_nodes(node)


def _is_spared(node: ast.AST) -> bool:
    return isinstance(node, ast.Raise) or (isinstance(node, ast.keyword) and node.arg == "strict")


def _changes(node: ast.AST) -> Iterator[tuple[ast.stmt | ast.expr, str]]:
    match node:
        case ast.Expr(ast.Call() | ast.Await() | ast.YieldFrom()) | ast.AugAssign() | ast.Raise():
            yield node, "pass"
        case ast.Assign([ast.Attribute() | ast.Subscript()]) | ast.Delete():
            yield node, "pass"
        case ast.If(test) | ast.IfExp(test):
            yield test, "False"
            yield test, "True"
        case ast.BinOp() | ast.BoolOp() if type(node.op) in _OTHER_OPERATOR:
            other = copy.copy(node)
            vars(other)["op"] = _OTHER_OPERATOR[type(node.op)]()
            yield node, ast.unparse(other)
        case ast.Compare(left, operators, operands):
            for index, operator in enumerate(operators):
                others: list[Any] = [*operators]
                others[index] = _OTHER_OPERATOR[type(operator)]()
                yield node, ast.unparse(ast.Compare(left, others, operands))
        case ast.UnaryOp(ast.Not(), operand):
            yield node, ast.unparse(operand)
        case ast.Constant(bool(value)):
            yield node, str(not value)
        case ast.Constant(int(value)):
            yield node, str(value + 1)
        case ast.Name(name) if name in _OTHER_FUNCTION:
            yield node, _OTHER_FUNCTION[name]
