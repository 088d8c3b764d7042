"""`benchmark.fit`: from data to a variant of the scenario, and a report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from benchmark._fitting import data, report
from benchmark._fitting.bounding import Bound, bound
from benchmark._fitting.estimating import FEWEST_WINDOWS, SHORTEST, Estimate, estimate
from benchmark._fitting.flow import Flow
from benchmark._given import find_scenario, listed, named_controllers
from benchmark._logs.reading import names_of, parse_map
from benchmark._shell import command_line, reporter
from envs import Parameter, Scenario, physics
from envs.draws import MAX_SEED
from envs.model import Equation, equation
from envs.physics.truths import Traced
from envs.symbolic.graphs import mentions
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.readonly import Parameters
from leaderboard.format.files import PathLike, write_atomically

CONTROLLERS = ("sdre", "nmpc")  # one ignores the constraints, and the other rides them and the input's limits
MAX_NUMBERS = 30_000_000  # of sensitivities, which keeps the memory under 2 GB
_WINDOW = 50  # periods
_POOR = 0.25  # of a state's spread in the data: a prediction that errs by more has missed its motion


def fit(
    scenario: str | Scenario,
    logs: PathLike | pd.DataFrame | Sequence[PathLike | pd.DataFrame] | None = None,
    *,
    map: Mapping[str, str] | Sequence[str] | None = None,
    fix: str | Sequence[str] | None = None,
    controller: Any = None,
    seed: int = 0,
    out: PathLike | None = None,
    progress: bool = True,
) -> Scenario:
    """A variant with its parameters fitted and `model_error` set, from logs or else from runs of its truth.

    The parameters in `fix` keep their values. The variant's `fit_report` says how good the fit is.
    """
    task, say, notes = find_scenario(scenario, None), reporter(progress), list[str]()
    text = scenario if isinstance(scenario, str) else None
    _check_out(out, text)
    names, rate = _symbolic(
        task, [checks.choice("parameter", k, task.parameters) for k in listed(fix)], notes
    )
    pairs = [f"{key}={value}" for key, value in map.items()] if isinstance(map, Mapping) else listed(map)
    if logs := listed(logs):
        if listed(controller):
            raise ValueError("a controller is for runs of the truth. Give logs or a controller, not both")
        runs = [data.logged_run(log, task, parse_map(pairs, task), notes) for log in logs]
        source = f"{len(runs)} log(s)"
    elif task.truth is None or pairs:
        raise ValueError(
            "--map names a log's columns, and no log was given"
            if pairs
            else f"{task.name} has no truth, so there is nothing to fit it to. Give logs, or a truth"
        )
    else:
        controllers = named_controllers(listed(controller) or CONTROLLERS)
        runs = data.truth_runs(task, controllers, checks.integer("seed", seed, 0, MAX_SEED), notes)
        source = f"{len(runs)} runs of its truth"
    intervals = data.intervals_of(runs, task)
    count, most = len(intervals.first), MAX_NUMBERS // (task.nx * (2 * task.nx + len(names)))
    if sum(len(rows) // SHORTEST for rows in intervals.stretches) < FEWEST_WINDOWS or count > most:
        raise ValueError(
            f"a fit of {task.name} takes {FEWEST_WINDOWS * SHORTEST} to {most:,} unbroken intervals between "
            f"samples, after the dead time, and has {count:,} from {source}"
        )
    old = [task.parameters[name] for name in names]
    given, widths = np.array([p.nominal for p in old]), np.array([p.high - p.low for p in old])
    period = float(task.keywords["dt"])
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then turned down
        found = estimate(Flow(rate, intervals, period), given, widths, task.scales.state, _WINDOW * period)
        errors = bound(rate, found.values, intervals, period, found.window, noisy=bool(logs))

    variant, changes = _variant(task, names, found, errors, notes)
    source = f"{task.name}, fitted to {count:,} intervals from {source}."
    vars(variant)["fit_report"] = said = _report(task, names, intervals, found, errors, source, notes)
    lines = report.code(task, text, changes)
    for line in [*str(said).split("\n"), "", *(lines if out is None else [])]:
        say(line)
    if out is not None:
        write_atomically(Path(out), "\n".join(lines) + "\n")
        say(f"Next: {command_line(['run', '-s', f'{out}:fitted', '-c', 'nmpc+shield'])}")
    return variant


def _check_out(out: PathLike | None, text: str | None) -> None:
    if out is None:
        return
    if text is None or (file := Path(out)).suffix != ".py":
        raise ValueError("out must be a .py file, and needs the scenario as a text, such as 'cart.py:cart'")
    if file.exists() and not file.read_bytes().startswith(report.HEADER.encode()):
        raise ValueError(f"{file} exists, and `fit` did not write it. Choose another name")
    if file.resolve() == Path(text.rpartition(":")[0]).resolve():
        raise ValueError(f"{file} holds the scenario that is being fitted. Choose another name")


def _symbolic(scenario: Scenario, fixed: list[str], notes: list[str]) -> tuple[list[str], Equation]:
    """The parameters that can be fitted, and the dynamics as a function of them."""
    x, u, t = ca.SX.sym("x", scenario.nx), ca.SX.sym("u", scenario.nu), ca.SX.sym("t")
    nominal = {name: parameter.nominal for name, parameter in scenario.parameters.items()}

    def rate(symbols: dict[str, Any]) -> Any:
        values = Parameters(nominal | symbols)
        return trace_vector("dynamics", scenario.keywords["dynamics"], x, u, t=ca.SX(t), p=values)

    free = {}
    for name in (name for name in nominal if name not in fixed):
        try:
            if mentions(rate({name: (symbol := ca.SX.sym("p"))}), symbol):
                free[name] = symbol
            else:
                notes.append(f"{name} was not fitted, as the dynamics do not depend on it")
        except ValueError as error:
            notes.append(f"{name} was not fitted, as it cannot be a symbol: {str(error).rstrip('.')}")
    return list(free), equation("rate", rate(free), x=x, u=u, t=t, p=ca.vertcat(ca.SX(0, 1), *free.values()))


def _variant(
    task: Scenario, names: list[str], found: Estimate, errors: Bound, notes: list[str]
) -> tuple[Scenario, dict[str, Any]]:
    parameters: dict[str, Any] = {}
    for name, exact in zip(names, found.values, strict=True):
        old, value = task.parameters[name], float(f"{exact:.10g}")
        if exact != old.nominal:
            low, high = min(old.low, value), max(old.high, value)
            parameters[name] = Parameter(value, low, high) if old.varies else value
            if old.varies and not old.low <= value <= old.high:
                notes.append(f"{name} is outside its range, {old.low:g} to {old.high:g}, which was widened")
    changes: dict[str, Any] = {"parameters": parameters}
    changes["model_error"] = [float(f"{error:.3g}") for error in errors.error]
    try:
        variant = task.replace(**changes)
    except ValueError as error:
        raise ValueError(f"the fitted values {parameters} make no valid scenario: {error}") from error
    if parameters and isinstance(old_truth := task.truth, Traced) and isinstance(variant.truth, Traced):
        before, after = (truth.rate.function.serialize() for truth in (old_truth, variant.truth))
        if old_truth.takes_parameters or before != after:
            rate, values = old_truth.rate, report.true_values(task)
            changes["truth"] = physics.equations(lambda x, u, t: rate(x, u, t, values), old_truth.hidden)
            variant = task.replace(**changes)
            notes.append("the truth keeps the parameters' old values, so no suite can draw them any more")
    scored = ("error", "margins", "input_margins")
    if len({tuple(getattr(s.model, k).function.serialize() for k in scored) for s in (task, variant)}) > 1:
        notes.append("the output or a constraint uses a fitted parameter, and has moved with it")
    return variant, changes


def _report(
    task: Scenario,
    names: list[str],
    intervals: data.Intervals,
    found: Estimate,
    errors: Bound,
    source: str,
    notes: list[str],
) -> report.Report:
    states = np.array(names_of(task)[0])
    confounded = tuple(tuple(names[k] for k in sorted(group)) for group in found.groups)
    undetermined = tuple(names[k] for k in found.held if not any(k in group for group in found.groups))
    notes = notes + found.notes
    for group in found.groups:
        alike, held = (", ".join(names[k] for k in sorted(ks)) for ks in (group, group & {*found.held}))
        notes.append(f"the data cannot tell {alike} apart, so {held} stayed as given")
    notes += [f"the data do not determine {name}, so it stayed as given" for name in undetermined]
    if (poor := ~(found.after <= _POOR * intervals.first.std(axis=0) + 2 * errors.noise + 1e-12)).any():
        notes.append(
            f"the model predicts {', '.join(states[poor])} poorly: an effect is missing, or a unit is wrong"
        )
    if errors.swamped.any():
        notes.append(
            f"no error stands out of the noise in {', '.join(states[errors.swamped])}, so model_error there "
            "is mostly noise"
        )
    if errors.averaged.any():
        notes.append("against the noise, rates were averaged. A briefer error may exceed model_error")
    given = [task.parameters[name].nominal for name in names]
    parameters = pd.DataFrame({"given": given, "fitted": found.values, "std_error": found.deviations}, names)
    columns = {"rms_before": found.before, "rms_after": found.after, "noise": errors.noise}
    columns |= {"model_error": errors.error, "averaged_over": errors.averaged}
    horizon = found.window * np.median(intervals.lengths)
    source += f" The RMS errors are in windows of {horizon:.3g} {task.time_unit} that were not fitted."
    return report.Report(
        source, parameters, pd.DataFrame(columns, states), confounded, undetermined, (*notes,)
    )
