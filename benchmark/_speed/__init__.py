"""The speed report: ratios against baselines that are timed in the same run, as Markdown tables."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_continuous_are

import controllers
from benchmark._running import provenance
from benchmark._speed import _measure, _peers
from benchmark.episode import Played, play
from controllers.shield import Shielded
from controllers.ssdre import SSDRE
from envs import Scenario
from envs._types import Array


class _Replay(controllers.Controller):
    """Proposes recorded inputs at next to no cost, so that a step's time is the filter's own."""

    def __init__(self, inputs: Array) -> None:
        self._inputs = inputs

    def reset(self, seed: int | None = None) -> None:
        self._remaining = iter(self._inputs)

    def act(self, obs: Array) -> Array:
        return next(self._remaining)


class _Recorder(controllers.Controller):
    def __init__(self, controller: controllers.Controller) -> None:
        self._controller = controller
        self.inputs: list[Array] = []

    def act(self, obs: Array) -> Array:
        self.inputs.append(self._controller.act(obs))
        return self.inputs[-1]


def _step(played: Played) -> float:
    return float(np.median(played.step_seconds))


def _time(seconds: float) -> str:
    return f"{seconds * 1e6:.3g} µs" if seconds < 0.999e-3 else f"{seconds * 1e3:,.3g} ms"


def _against(ours: float, baseline: float) -> str:
    ratio = baseline / ours
    return f"{_time(baseline)}, **{ratio:.{0 if ratio >= 20 else 1}f}×**"


def _share(ours: float, baseline: float) -> str:
    return f"{_time(ours)}, **{ours / baseline:.2g}×**"


def _score(played: Played, ours: Played) -> str:
    flaws = ", unsafe" * bool(played.metrics.violations or played.metrics.diverged)
    flaws += f", {played.solver_failures} failures" * bool(played.solver_failures)
    return f"{played.metrics.J_e / ours.metrics.J_e - 1:+.2%}{flaws}"


def _filter_step(scenario: Scenario, text: str) -> float:
    recorder = _Recorder(controllers.make(text, scenario))
    play(scenario, Shielded(recorder, scenario))
    return _step(play(scenario, Shielded(_Replay(np.array(recorder.inputs)), scenario)))


def _column(scenario: Scenario) -> Iterator[tuple[str, str]]:
    def run(text: str) -> Played:
        return play(scenario, controllers.make(text, scenario))

    ssdre = SSDRE(scenario)
    riccati = play(scenario, ssdre)
    problems = _measure.riccati_problems(ssdre, riccati)
    yield "`ssdre` step", _time(_step(riccati))
    yield (
        "SciPy's CARE (target 20×)",
        _against(_step(riccati), _measure.median_call(solve_continuous_are, problems)),
    )
    if slicot := _peers.slicot_care():
        yield "python-control with SLICOT", _against(_step(riccati), _measure.median_call(slicot, problems))

    qp = _step(run("cbf-qp"))
    yield "`cbf-qp` step", _time(qp)
    for text in ("ssdre", "sdre"):
        yield f"the shield's own step around `{text}` (target ≤ 5×)", _share(_filter_step(scenario, text), qp)
    yield "`cbf-qp[solver=cvxpy]` (target 20×)", _against(qp, _step(run("cbf-qp[solver=cvxpy]")))

    nmpc, ipopt = run("nmpc"), run("nmpc[solver=ipopt]")
    yield "`nmpc` step", _time(_step(nmpc))
    yield "its p99 (target: under the period)", _time(float(np.percentile(nmpc.step_seconds, 99)))
    yield "`nmpc[solver=ipopt]` (target 4×)", _against(_step(nmpc), _step(ipopt))
    yield "IPOPT's `J_e` (target ±2%)", _score(ipopt, nmpc)
    if _peers.has_do_mpc():
        with warnings.catch_warnings(action="ignore"):  # about its own extras, and its use of CasADi
            peer = play(scenario, _peers.DoMpc(scenario))
        yield "do-mpc", _against(_step(nmpc), _step(peer))
        yield "do-mpc's `J_e`", _score(peer, nmpc)

    ours, pendulum = _measure.env_steps(scenario, riccati.inputs, vector=False)
    yield "`Pendulum-v1` step", _time(pendulum)
    yield "`env.step` (target ≤ 1.5×)", _share(ours, pendulum)
    ours, pendulum = _measure.env_steps(scenario, riccati.inputs, vector=True)
    yield f"{_measure.VECTOR_SIZE} vector environments, one step", _time(ours)
    yield f"{_measure.VECTOR_SIZE} × `Pendulum-v1` (target 5×)", _against(ours, pendulum)
    longer = _measure.episode_seconds(scenario.replace(duration=10 * scenario.duration))
    yield "an episode 10 times as long", f"{longer / _measure.episode_seconds(scenario):.1f}×"


def _swarm_row(count: int) -> list[str]:
    scenario = _measure.swarm(count)
    ssdre = SSDRE(scenario)
    played = play(scenario, ssdre)
    problems = _measure.riccati_problems(ssdre, played, count=10)
    scipy = _against(_step(played), _measure.median_call(solve_continuous_are, problems))
    sizes = (count, len(scenario.constraint_names), len(problems[0][0]))
    return [*map(str, sizes), _time(_step(played)), scipy, str(played.solver_failures)]


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, cells)) for cells in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        yield "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |"
    yield ""


def report(scenarios: Sequence[Scenario], robots: Sequence[int]) -> Iterator[str]:
    _, machine = provenance.machine()
    yield f"{machine['cpu']}, {machine['cores']} cores, Python {machine['python']}; {machine['packages']}\n"
    columns = []
    for scenario in scenarios:
        print(f"measuring {scenario.name}", file=sys.stderr)
        columns.append(dict(_column(scenario)))
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    yield from _table(["median", *(scenario.name for scenario in scenarios)], rows)
    if not (_peers.slicot_care() and _peers.has_do_mpc()):
        yield 'Some peers are not installed. In a clone of SafeTrack, run: pip install ".[peers]"\n'
    if robots:
        header = [
            "robots",
            "barrier states",
            "size of A_z",
            "`ssdre` step",
            "SciPy's CARE",
            "solver failures",
        ]
        yield from _table(header, [_swarm_row(count) for count in robots])
    if sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e6 if sys.platform == "darwin" else 1e6 / 1024
        )
        yield f"Peak memory of this process, with every solver loaded: {peak:.0f} MB"
