"""The speed report: ratios against baselines that are timed in the same run."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
from scipy.linalg import solve_continuous_are

import controllers
from benchmark._running.fingerprints import provenance
from benchmark._speed import acados_peer, cbfpy_peer, measure, memory, peers, sampling, truths
from benchmark._speed.measure import in_turns, median_step, step_timing
from controllers.rollout import Played, Rollout
from controllers.shield import Shielded
from controllers.ssdre import SSDRE
from envs import Scenario
from envs.utils.extras import MissingExtra
from envs.utils.types import Array
from leaderboard.tables.table import Table

_SLOW_ROUNDS = 3  # an episode through cvxpy takes seconds, and so do SciPy's solves for a large swarm
_HORIZON_HEADINGS = (
    "nmpc at a horizon",
    "median",
    "mean",
    "worst",
    "J_e",
    "acados's median, and ours against it",
    "its worst, and ours against it",
    "its J_e",
)
_SWARM_HEADINGS = (
    "robots",
    "barrier states",
    "size of A_z",
    "ssdre step",
    "its worst",
    "SciPy's CARE",
    "solver failures",
)


class _Replay(controllers.Controller):
    """After one episode it repeats the controller's inputs, so that a step's time is the filter's own."""

    def __init__(self, controller: controllers.Controller) -> None:
        self._controller = controller
        self._inputs: list[Array] = []

    def reset(self, seed: int | None = None) -> None:
        self._remaining = iter(self._inputs.copy())

    def act(self, obs: Array) -> Array:
        if (u := next(self._remaining, None)) is None:
            self._inputs.append(u := self._controller.act(obs))
        return u


def _time(seconds: float) -> str:
    return f"{seconds * 1e6:.3g} µs" if seconds < 0.999e-3 else f"{seconds * 1e3:,.3g} ms"


def _against(ours: float, baseline: float) -> str:
    ratio = baseline / ours
    return f"{_time(baseline)} ({ratio:.{0 if ratio >= 20 else 1}f}×)"


def _share(ours: float, baseline: float) -> str:
    ratio = ours / baseline
    return f"{_time(ours)} ({ratio:.{3 if ratio >= 10 else 2}g}×)"


def _flaws(played: Played) -> str:
    unsafe = ", unsafe" * bool(played.metrics.violations or played.metrics.diverged)
    return unsafe + f", {played.solver_failures} failures" * bool(played.solver_failures)


def _score(played: Played, ours: Played) -> str:
    return f"{played.metrics.J_e / ours.metrics.J_e - 1:+.2%}{_flaws(played)}"


def _filter_timing(scenario: Scenario, text: str) -> Callable[[], float]:
    shielded = Shielded(_Replay(controllers.make(text, scenario.as_told())), scenario.as_told())
    Rollout(scenario).run(shielded)
    return step_timing(scenario, shielded)


def _cbfpy(scenario: Scenario) -> str:
    """It is asked to pass `cbf-qp`'s own inputs, at the states of that episode."""
    controller = controllers.make("cbf-qp", scenario.as_told())
    played = Rollout(scenario).run(controller)
    try:
        peer = cbfpy_peer.safety_filter(scenario.as_told())
    except controllers.Unsupported as reason:
        return f"not run: {reason}"
    calls = list(zip(played.states, played.inputs, strict=False))
    timings = step_timing(scenario, controller), functools.partial(measure.median_call, peer, calls)
    return _against(*in_turns(*timings, rounds=_SLOW_ROUNDS))


def _column(scenario: Scenario) -> Iterator[tuple[str, str]]:
    def episode(text: str) -> Played:
        return Rollout(scenario).run(controllers.make(text, scenario.as_told()))

    def timing(text: str) -> Callable[[], float]:
        return step_timing(scenario, controllers.make(text, scenario.as_told()))

    ssdre = SSDRE(scenario.as_told())
    riccati = Rollout(scenario).run(ssdre)
    problems = measure.riccati_problems(ssdre, riccati)
    solvers = {"SciPy's CARE": solve_continuous_are}
    if slicot := peers.slicot_care():
        solvers["python-control with SLICOT"] = slicot
    solves = [functools.partial(measure.median_call, solver, problems) for solver in solvers.values()]
    ours, *baselines = in_turns(step_timing(scenario, ssdre), *solves)
    yield "ssdre step", _time(ours)
    for name, baseline in zip(solvers, baselines, strict=True):
        yield name, _against(ours, baseline)

    filters = {text: _filter_timing(scenario, text) for text in ("ssdre", "sdre")}
    qp, cvxpy, *filtered = in_turns(
        timing("cbf-qp"), timing("cbf-qp[solver=cvxpy]"), *filters.values(), rounds=_SLOW_ROUNDS
    )
    yield "cbf-qp step", _time(qp)
    yield "cbf-qp[solver=cvxpy]", _against(qp, cvxpy)
    if cbfpy_peer.installed():
        yield "cbfpy, the filter alone", _cbfpy(scenario)
    for text, seconds in zip(filters, filtered, strict=True):
        yield f"the shield's own step around {text}", _share(seconds, qp)

    nmpc, ipopt = episode("nmpc"), episode("nmpc[solver=ipopt]")
    yield "nmpc step", _time(median_step(nmpc))
    yield "its p99", _time(float(np.percentile(nmpc.step_seconds, 99)))
    yield "nmpc[solver=ipopt]", _against(median_step(nmpc), median_step(ipopt))
    yield "IPOPT's J_e", _score(ipopt, nmpc)
    if peers.has_do_mpc():
        with warnings.catch_warnings(action="ignore"):  # about its own extras, and its use of CasADi
            peer = Rollout(scenario).run(peers.DoMpc(scenario.as_told()))
        yield "do-mpc", _against(median_step(nmpc), median_step(peer))
        yield "do-mpc's J_e", _score(peer, nmpc)

    ours, vectorised = sampling.rollout_times(scenario)
    yield f"mppi's rollouts, {sampling.SAMPLES:,} samples", _time(ours)
    yield "the same in NumPy", _against(ours, vectorised)

    ours, pendulum = measure.env_steps(scenario, riccati.inputs, vector=False)
    yield "Pendulum-v1 step", _time(pendulum)
    yield "env.step", _share(ours, pendulum)
    ours, pendulum = measure.env_steps(scenario, riccati.inputs, vector=True)
    yield f"{measure.VECTOR_SIZE} vector environments, one step", _time(ours)
    yield f"{measure.VECTOR_SIZE} × Pendulum-v1", _against(ours, pendulum)
    tenfold = scenario.replace(duration=10 * scenario.duration)
    usual, longer = in_turns(measure.episode_timing(scenario), measure.episode_timing(tenfold))
    yield "an episode 10 times as long", f"{longer / usual:.1f}×"


def _swarm_row(robots: int) -> list[str]:
    """SSDRE's whole step against one SciPy solve of its whole equation."""
    scenario = measure.swarm(robots)
    ssdre = SSDRE(scenario.as_told())
    played = Rollout(scenario).run(ssdre)
    problems = measure.riccati_problems(ssdre, played, count=3)
    solve = functools.partial(measure.median_call, solve_continuous_are, problems)
    step, scipy = in_turns(step_timing(scenario, ssdre), solve, rounds=_SLOW_ROUNDS)
    sizes = robots, len(scenario.constraint_names), len(problems[0][0])
    times = _time(step), _time(played.step_seconds[1:].max()), _against(step, scipy)
    return [*map(str, sizes), *times, str(played.solver_failures)]


def _horizon_rows(scenario: Scenario, lengths: Sequence[int]) -> Iterator[list[str]]:
    for horizon in lengths:
        print(f"measuring {scenario.name} at horizon {horizon}", file=sys.stderr)
        ours, peer = measure.at_horizon(scenario, horizon)
        row = [f"{scenario.name}, {horizon}", *map(_time, (ours.median, ours.seconds.mean(), ours.worst))]
        row.append(f"{ours.played.metrics.J_e:.4g}{_flaws(ours.played)}")
        if peer is None:
            yield [*row, "not run", "", ""]
            continue
        pairs = ((ours.median, peer.median), (ours.worst, peer.worst))
        row += [f"{_time(theirs)} ({mine / theirs:.2g}×)" for mine, theirs in pairs]
        yield [*row, _score(peer.played, ours.played)]


def _footprint_row(text: str, masses: int | None) -> list[str]:
    names = [f"chain of {2 * masses} states" if masses else "arm of six joints", text]
    try:
        setup, megabytes, step = memory.footprint(text, masses)
    except (controllers.Unsupported, MissingExtra) as reason:
        return [*names, f"not run: {reason}", "", ""]
    return [*names, f"{setup:.1f} s", f"{megabytes:.0f} MB", _time(step)]


def _truth_rows() -> list[list[str]]:
    steps = truths.truth_steps()
    rows = [["equations, against the model", _share(steps["equations"], steps["model"])]]
    name = "MuJoCo, against its own mj_step loop plus the model"
    if "mujoco" not in steps:
        return [*rows, [name, 'not run: pip install ".[mujoco]"']]
    return [*rows, [name, _share(steps["mujoco"], steps["mj_step"] + steps["model"])]]


def _methods(scenarios: Sequence[Scenario]) -> Iterator[Table | str]:
    columns = []
    for scenario in scenarios:
        print(f"measuring {scenario.name}", file=sys.stderr)
        columns.append(dict(_column(scenario)))
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    yield Table.of(["median", *(scenario.name for scenario in scenarios)], rows)
    if not (peers.slicot_care() and peers.has_do_mpc()):
        yield 'Some peers are not installed. In a clone of SafeTrack, run: pip install ".[peers]"'
    if not (acados_peer.installed() and cbfpy_peer.installed()):
        yield "acados or cbfpy is not installed. docs/speed.md says how to add them."
    yield Table.of(["the truth of cartpole", "env.step"], _truth_rows())


def report(
    scenarios: Sequence[Scenario],
    robots: Sequence[int],
    plans: Sequence[tuple[Scenario, Sequence[int]]],
    masses: int,
    episodes: int,
    *,
    arm: bool,
    parts: Collection[str],
) -> Iterator[Table | str]:
    """`plans` pairs scenarios with NMPC's horizons. No `masses` or `episodes` leaves their figures out."""
    _, machine = provenance.machine()
    yield f"{machine['cpu']}, {machine['cores']} cores, Python {machine['python']}; {machine['packages']}"
    if sys.platform != "win32":
        if "memory" in parts:
            peak = measure.peak_megabytes(scenarios)
            yield f"Largest process in a run of every built-in controller: {peak:.0f} MB"
        texts = [*["nmpc"] * ("nmpc" in parts), *memory.METHODS * ("memory" in parts)]
        rows = [_footprint_row(text, masses) for text in texts if masses]
        if arm and "nmpc" in parts:
            rows.append(_footprint_row("nmpc", None))
        if rows:
            yield Table.of(["plant", "controller", "first set-up", "memory", "median step"], rows)
    if episodes and "harness" in parts:
        share = measure.episodes_share(episodes=episodes)
        yield f"The episodes themselves are {share:.0%} of a run of {episodes:,}, of ssdre on mechanical"
    if "methods" in parts:
        yield from _methods(scenarios)
    if plans and "nmpc" in parts:
        yield Table.of(_HORIZON_HEADINGS, (row for plan in plans for row in _horizon_rows(*plan)))
    if robots and "swarm" in parts:
        yield Table.of(_SWARM_HEADINGS, map(_swarm_row, robots))
