"""CasADi expressions as the statements of a C function."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca

from controllers.base import Unsupported
from controllers.export._syntax import Precision
from envs.symbolic import arrays
from envs.symbolic.llvm import COMMUTATIVE, TRUTH_VALUED
from envs.utils.types import Array, Expression

# How tightly a piece of C holds together. An operand that is looser than its place needs gets brackets.
_TRUTH, _SUM, _PRODUCT, _ATOM = range(4)
_INFIX = {
    ca.OP_ADD: ("+", _SUM),
    ca.OP_SUB: ("-", _SUM),
    ca.OP_MUL: ("*", _PRODUCT),
    ca.OP_DIV: ("/", _PRODUCT),
}
_COMPARISONS = {ca.OP_LT: "<", ca.OP_LE: "<=", ca.OP_EQ: "==", ca.OP_NE: "!="}
_LOGIC = {ca.OP_AND: "&&", ca.OP_OR: "||"}
_MATH_H = "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf pow atan2"
_MATH_H += " hypot fmod remainder sqrt fabs floor ceil fmin fmax copysign"
_CALLS = {getattr(ca, f"OP_{name.upper()}"): name for name in _MATH_H.split()} | {ca.OP_CONSTPOW: "pow"}
_HELPERS = {ca.OP_SQ: "square", ca.OP_SIGN: "sign"}
_SEARCH = -1  # not one of CasADi's: the last row of a table that starts with no more than the operand
_LONGEST_OPERAND = 40  # characters: a longer one gets a line of its own


class _Node(NamedTuple):
    op: int
    operands: tuple[int, ...] = ()
    detail: Any = None  # the text of a constant or an input, or a table's name and column


class _Code(NamedTuple):
    text: str
    binding: int = _ATOM

    def number(self, binding: int = _SUM) -> str:
        if self.binding == _TRUTH:
            return f"(real)({self.text})"
        return self.text if self.binding >= binding else f"({self.text})"

    def truth(self) -> str:
        if self.binding != _TRUTH:
            return f"({self.text} != 0)"
        return self.text if self.text.isidentifier() else f"({self.text})"


class Printer:
    """Prints function bodies, and collects the `tables` that they read and the `helpers` that they call."""

    def __init__(self, precision: Precision) -> None:
        self.precision = precision
        self.tables: dict[str, Array] = {}
        self.helpers: set[str] = set()
        self._arrays: dict[str, ca.Function] = {}

    def body(
        self, inputs: Mapping[str, Expression], outputs: Mapping[str, Expression], *, zeros: bool = True
    ) -> str:
        """Statements that fill the arrays `outputs`, row by row, from the arrays `inputs`.

        Without `zeros`, the entries that are always zero are left as they are.
        """
        targets = {}
        for name, value in outputs.items():
            for position, entry in enumerate(ca.densify(ca.SX(value).T).nonzeros()):
                if zeros or not entry.is_zero():
                    targets[f"{name}[{position}]"] = entry
        function = ca.Function("f", list(inputs.values()), [ca.vertcat(ca.SX(0, 1), *targets.values())])
        nodes, results = self._graph(function, list(inputs))

        uses = collections.Counter(results)
        for index in reversed(range(len(nodes))):
            if uses[index]:
                uses.update(nodes[index].operands)
        lines: list[str] = []
        code: dict[int, _Code] = {}
        for index, node in enumerate(nodes):
            if not uses[index]:
                continue
            code[index] = piece = self._code(node, [code[operand] for operand in node.operands])
            if node.operands and (uses[index] > 1 or len(piece.text) > _LONGEST_OPERAND):
                name, is_truth = f"t{len(lines)}", piece.binding == _TRUTH
                lines.append(f"const {'int' if is_truth else 'real'} {name} = {piece.text};")
                code[index] = _Code(name, _TRUTH if is_truth else _ATOM)
        lines += [f"{target} = {code[i].number()};" for target, i in zip(targets, results, strict=True)]
        read = {nodes[i].detail.partition("[")[0] for i in code if nodes[i].op == ca.OP_INPUT}
        return "\n".join(f"    {line}" for line in [f"(void){x};" for x in inputs if x not in read] + lines)

    def _graph(self, function: ca.Function, names: list[str]) -> tuple[list[_Node], list[int]]:
        """Each distinct value once, after those it needs; and which of them are the function's results."""
        nodes: list[_Node] = []
        known: dict[_Node, int] = {}
        registers: dict[int, int] = {}
        results: dict[int, int] = {}
        callees = arrays.callees(function)

        def index(op: int, operands: tuple[int, ...] = (), detail: Any = None) -> int:
            if op in COMMUTATIVE and (swapped := _Node(op, operands[::-1])) in known:
                return known[swapped]
            if (node := _Node(op, operands, detail)) not in known:
                known[node] = len(nodes)
                nodes.append(node)
            return known[node]

        for k in range(function.n_instructions()):
            op = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if op == ca.OP_OUTPUT:
                results[targets[1]] = registers[sources[0]]
            elif op == ca.OP_CONST:
                registers[targets[0]] = index(op, (), self.precision.number(function.instruction_constant(k)))
            elif op == ca.OP_INPUT:
                registers[targets[0]] = index(op, (), f"{names[sources[0]]}[{sources[1]}]")
            elif op == ca.OP_CALL and arrays.is_derivative(callees[k]):
                registers |= dict.fromkeys(targets, index(ca.OP_CONST, (), self.precision.number(0)))
            elif op == ca.OP_CALL and arrays.is_array(callees[k]):
                row, table = (registers[sources[0]],), callees[k].name()
                self._arrays[table] = callees[k]
                if (sought := _sought(nodes, row[0], table)) is not None:
                    row = (index(_SEARCH, (sought,), table),)
                registers |= {target: index(op, row, (table, at)) for at, target in enumerate(targets)}
            else:
                registers[targets[0]] = index(op, tuple(registers[source] for source in sources))
        return nodes, [results[position] for position in range(len(results))]

    def _code(self, node: _Node, operands: list[_Code]) -> _Code:
        op = node.op
        if not operands:
            return _Code(node.detail, _SUM if node.detail.startswith("-") else _ATOM)
        a, b = operands[0], operands[-1]
        if op in _INFIX:
            symbol, binding = _INFIX[op]
            return _Code(f"{a.number(binding)} {symbol} {b.number(binding + 1)}", binding)
        if op in _CALLS:
            self.helpers.add(_CALLS[op])
            return _Code(f"{_CALLS[op]}{self.precision.suffix}({', '.join(x.number() for x in operands)})")
        if op in _HELPERS:
            self.helpers.add(_HELPERS[op])
            return _Code(f"{_HELPERS[op]}({a.number()})")
        if op in TRUTH_VALUED:
            return _Code(_condition(op, a, b), _TRUTH)
        if op == ca.OP_CALL and node.detail:
            # `Rows` has already clipped the row's number to the table, even if it was NaN.
            name, (_, width) = self._table(node.detail[0])
            return _Code(f"{name}[{width} * (long){a.number(_ATOM)} + {node.detail[1]}]")
        if op == _SEARCH:
            name, (rows, width) = self._table(node.detail)
            self.helpers.add("find_row")
            return _Code(f"find_row({name}, {rows}, {width}, {a.number()})")
        others = {
            ca.OP_ASSIGN: a,
            ca.OP_NEG: _Code(f"-{a.number(_ATOM)}", _SUM),
            ca.OP_TWICE: _Code(f"2 * {a.number(_ATOM)}", _PRODUCT),
            ca.OP_INV: _Code(f"1 / {a.number(_ATOM)}", _PRODUCT),
            ca.OP_IF_ELSE_ZERO: _Code(f"({a.truth()} ? {b.number()} : 0)"),
        }
        if op not in others:
            raise Unsupported(f"the equations use CasADi's operation {op}, for which math.h has no function")
        return others[op]

    def _table(self, array: str) -> tuple[str, tuple[int, ...]]:
        """Its name in C, and its shape."""
        name = f"TABLE_{list(self._arrays).index(array)}"
        self.tables[name] = arrays.values_of(self._arrays[array])
        return name, self.tables[name].shape


def _sought(nodes: list[_Node], row: int, table: str) -> int | None:
    """The s, if `row` is the end of `Piecewise`'s search of `table`: k + (table[k + 1][0] <= s), clipped.

    That search starts from buckets which were filled in double precision. In single, a knot on a bucket's
    edge would be missed, so the C bisects the knots themselves.
    """
    node = nodes[row]
    while node.op in (ca.OP_FLOOR, ca.OP_FMIN, ca.OP_FMAX):
        node = max((nodes[i] for i in node.operands), key=lambda operand: operand.op != ca.OP_CONST)
    for term in (nodes[i] for i in node.operands if node.op == ca.OP_ADD):
        if term.op == ca.OP_LE and nodes[term.operands[0]].detail == (table, 0):
            return term.operands[1]
    return None


def _condition(op: int, a: _Code, b: _Code) -> str:
    if op in _COMPARISONS:
        return f"{a.number()} {_COMPARISONS[op]} {b.number()}"
    return f"{a.truth()} {_LOGIC[op]} {b.truth()}" if op in _LOGIC else f"!{a.truth()}"
