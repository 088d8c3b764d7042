"""The times at which a step must end, because the equations do something there that it could step over.

Whatever is brief in a formula of time sits at a landmark: where a comparison flips, a table has a point, or
the argument of a function passes zero or turns round. Landmarks are found from the formula, and are kept
where an equation's value there stands out from those a step before and after.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from envs.definition.probe import Mask, Probe
from envs.physics.truths import Traced
from envs.scenario import Scenario
from envs.symbolic import arrays
from envs.symbolic.graphs import nodes, operands
from envs.symbolic.llvm import TRUTH_VALUED
from envs.symbolic.native import Layout
from envs.utils.types import Array, Expression

_HALVINGS = 20  # of a step: how closely a landmark is placed
_MOST_LANDMARKS = 1_000_000  # besides the points of tables
_MOST_CELLS = 2**17  # that the search starts from
_FAR = 4  # steps, where a smooth peak has fallen 16 times as much as at one step, and a pulse no further
_ROUNDING = 1e-12  # of a value
_CHUNK = 2**13
_PLAIN = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_TWICE, ca.OP_IF_ELSE_ZERO, ca.OP_CALL}
_CONTESTS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FMIN, ca.OP_FMAX}
Signals = Callable[[Array], Array]  # a row of values for each time


def stops(scenario: Scenario, step: float) -> Array:
    """Increasing times on both sides of each landmark of a pulse that is briefer than about `step`."""
    t, point, values = _in_time(scenario)
    timed, outermost = _of_time_alone(values, t)
    marks, tables = _landmarks(timed, t)
    if not marks:
        return np.zeros(0)
    end, width = scenario.steps * scenario.dt + step, step / 2**_HALVINGS
    grid = np.linspace(0, end, min(math.ceil(end / step), _MOST_CELLS) + 1)
    found = _changes(_evaluator(marks, t), grid, width)
    grid = np.union1d(grid, found)
    for argument, knots in tables:
        passed = _passages(grid, _evaluator([argument], t)(grid)[:, 0], knots)
        found = np.concatenate([found, passed - width, passed + width])
    if not (found := np.unique(found)).size:
        return found

    # Two switches in quick succession may make a pulse at states other than those that are tried.
    switches = sum((node for node in outermost if node.op() in TRUTH_VALUED), ca.SX(0))
    tried = [ca.substitute(values, point, ca.SX(at)) for at in _some_points(scenario)]
    signals = _evaluator([*outermost, ca.fmod(switches, 2), *tried], t)
    # In a dense train of pulses, a stretch between two landmarks stands out only from the next stretches.
    gaps = np.diff(found)
    close = (2 * width < gaps) & (gaps < step)
    times = np.concatenate([found, (found[:-1] + gaps / 2)[close]])
    distances = np.concatenate([np.full(len(found), step), gaps[close]])
    parts = [slice(k, k + _CHUNK) for k in range(0, len(times), _CHUNK)]
    peaks = np.sort(
        times[np.concatenate([_stands_out(signals, times[k], distances[k], step) for k in parts])]
    )
    return np.asarray(found[np.searchsorted(peaks, found - step) < np.searchsorted(peaks, found + step)])


def _in_time(scenario: Scenario) -> tuple[Expression, Expression, Expression]:
    """The time, `[x, u, v]` with any hidden states after `x`, and all that is simulated or scored."""
    model, truth = scenario.model, scenario.truth
    hidden = ca.SX.sym("hidden", len(truth.hidden) if isinstance(truth, Traced) else 0)
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", scenario.nx), ca.SX.sym("u", scenario.nu)
    free = ca.SX.sym("v", scenario.nv)
    v = ca.SX(free)
    for k, speed in enumerate(ca.vertsplit(model.reference(free))):
        if speed.is_constant():
            v[k] = scenario.v0[k] + speed * t
    if isinstance(truth, Traced):
        nominal = [scenario.parameters[name].nominal for name in model.varied]
        rate = truth.rate(ca.vertcat(x, hidden), u, t, nominal)
    else:
        rate = model.dynamics(x, u, v)
    scored = (model.error(x, v), model.margins(x, v), model.input_margins(x, u, v))
    return t, ca.vertcat(x, hidden, u, free), ca.vertcat(rate, model.reference(v), *scored)


def _some_points(scenario: Scenario) -> list[Array]:
    probe = Probe(scenario.model, scenario.x0, scenario.reference_path, (scenario.u_min, scenario.u_max))
    hidden = scenario.truth.hidden if isinstance(scenario.truth, Traced) else np.zeros(0)
    return [np.concatenate([x, hidden, u, v]) for x, u, v in probe.scattered(scenario.scales.state / 2, 2)]


def _of_time_alone(values: Expression, t: Expression) -> tuple[list[Expression], list[Expression]]:
    """The nodes that depend on `t` and on no other symbol, and those of them that other nodes use."""
    timed: dict[int, Expression] = {}
    mixed: set[int] = set()
    used = {value.element_hash() for value in ca.vertsplit(values)}
    for node in nodes(values):
        key, below = node.element_hash(), [operand.element_hash() for operand in operands(node)]
        if key == t.element_hash():
            timed[key] = node
        elif node.is_symbolic() or not mixed.isdisjoint(below):
            mixed.add(key)
            used.update(below)
        elif not timed.keys().isdisjoint(below):
            timed[key] = node
    return list(timed.values()), [node for key, node in timed.items() if key in used]


def _landmarks(
    timed: list[Expression], t: Expression
) -> tuple[list[Expression], list[tuple[Expression, Array]]]:
    """Whole numbers that change at each landmark; and each table's argument, with its points."""
    row_numbers = {node.dep(0).element_hash() for node in timed if node.op() == ca.OP_CALL}
    # A table's search for its row is left out, since its points are known.
    searches = row_numbers | {
        node.dep(0).element_hash() for node in timed if node.element_hash() in row_numbers
    }
    marks: list[Expression] = []
    tables = {}
    for node in timed:
        op, given = node.op(), operands(node)
        if op == ca.OP_LE and given[0].is_output():
            array = given[0].dep(0).which_function()
            tables[array.name(), given[1].element_hash()] = given[1], np.unique(arrays.values_of(array)[:, 0])
        elif given and not (op in _PLAIN or node.is_output() or node.element_hash() in searches):
            marks += _marks(op, given, t)
    return marks, list(tables.values())


def _marks(op: int, given: list[Expression], t: Expression) -> Iterator[Expression]:
    if op in (ca.OP_FLOOR, ca.OP_CEIL):
        yield ca.floor(given[0])
    elif op in (ca.OP_FMOD, ca.OP_REMAINDER):
        yield ca.floor(2 * given[0] / given[1])
    elif op in (ca.OP_SIN, ca.OP_COS, ca.OP_TAN):
        yield ca.floor(given[0] / (math.pi / 2))
    else:
        arguments = [given[0] - given[1]] if op in _CONTESTS else given[1:] if op == ca.OP_DIV else given
        for argument in (each for each in arguments if not each.is_constant()):
            yield ca.sign(argument)
            if not any(node.is_output() for node in nodes(argument)):  # a table turns at its points
                yield ca.sign(ca.jacobian(argument, t))


def _evaluator(values: list[Expression], t: Expression) -> Signals:
    stacked = ca.densify(ca.vertcat(*values))
    layout = Layout(t=1, values=stacked.numel())
    kernel = layout.kernel({"t": t}, {"values": stacked})

    def at(times: Array) -> Array:
        records = np.zeros((max(len(times), 1), layout.size))
        records[: len(times), 0] = times
        kernel.bind(records)()
        return np.nan_to_num(records[: len(times), 1:], posinf=0.0, neginf=0.0)

    return at


def _changes(marks: Signals, grid: Array, width: float) -> Array:
    """The ends of intervals no longer than `width` in which a mark changes, by bisection."""

    def differ(before: Array, after: Array) -> Array:
        cuts = range(0, len(before), _CHUNK)
        parts = [(marks(before[k : k + _CHUNK]) != marks(after[k : k + _CHUNK])).any(axis=1) for k in cuts]
        return np.concatenate([np.zeros(0), *parts])

    low, high = grid[:-1], grid[1:]
    for _ in range(math.ceil(math.log2(np.diff(grid).max() / width))):
        changed = differ(low, high) > 0
        if changed.sum() > _MOST_LANDMARKS:
            warnings.warn(
                f"the equations switch or turn over {_MOST_LANDMARKS:,} times in an episode, too often to "
                "follow, so a pulse between two steps may be missed. Average them, or shorten the episode",
                stacklevel=2,
            )
            return np.zeros(0)
        low, high = low[changed], high[changed]
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    changed = differ(low, high) > 0
    return np.concatenate([low[changed], high[changed]])


def _passages(times: Array, argument: Array, knots: Array) -> Array:
    """When the argument, taken to be straight between the `times`, passes each knot."""
    piece = np.searchsorted(knots, argument, side="right")
    counts = np.abs(np.diff(piece))
    cell = np.repeat(np.arange(len(counts)), counts)
    which = np.minimum(piece[:-1], piece[1:])[cell] + np.arange(len(cell)) - (counts.cumsum() - counts)[cell]
    share = (knots[which] - argument[cell]) / np.diff(argument)[cell]
    return np.asarray(times[cell] + share * np.diff(times)[cell])


def _stands_out(signals: Signals, times: Array, distances: Array, step: float) -> Mask:
    here = signals(times)

    def height(distance: Array | float) -> Array:
        # Nothing comes before the start, so a pulse may begin with the episode.
        before = signals(np.where(times > distance, times - distance, times + distance))
        after = signals(times + distance)
        return np.maximum(here - np.maximum(before, after), np.minimum(before, after) - here).clip(min=0)

    return np.asarray((height(distances) > height(_FAR * step) / 2 + _ROUNDING * np.abs(here)).any(axis=1))
