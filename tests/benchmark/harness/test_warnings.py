"""No quiet failure: a row that should not be trusted at a glance says so."""

import casadi as ca
import numpy as np
import pytest

import benchmark
from benchmark._running import trailing
from controllers import Controller
from controllers.shield import Shielded
from envs import Scenario
from envs.scenarios import NAMES
from leaderboard.format import advice
from leaderboard.results import as_frame


@pytest.fixture(scope="module")
def cart():
    return Scenario(
        name="cart",
        dynamics=lambda x, u: [x[1], u[0]],
        output=lambda x: [x[0]],
        reference_dynamics=lambda v: [0],
        reference_output=lambda v: [v[0]],
        constraints={"wall": lambda x: 1.2 - x[0]},
        x0=[0, 0], v0=[1.0], u_min=[-10], u_max=[10], duration=3.0,
    )  # fmt: skip


class Law(Controller):
    def __init__(self, law, failures=0):
        self.law, self.failures = law, failures

    def act(self, obs):
        self.solver_failures = min(self.solver_failures + 1, self.failures)
        return [self.law(*obs)]


def tracks(x, speed, target):
    return 16 * (target - x) - 8 * speed


@pytest.mark.parametrize(
    ("law", "failures", "expected"),
    [
        (tracks, 0, []),
        (tracks, 3, []),
        (tracks, 300, [advice.FALLS_BACK]),
        (lambda *obs: 0, 0, [advice.NO_BETTER_THAN_IDLE]),
        (lambda x, speed, target: tracks(x, speed, -0.5), 0, [advice.NO_BETTER_THAN_IDLE]),
        (lambda *obs: -10, 0, [advice.RUNS_AWAY]),
    ],
)
def test_each_kind_of_quiet_failure_has_its_warning(cart, law, failures, expected):
    assert list(benchmark.play(cart, Law(law, failures)).warnings) == expected


def test_hovering_on_the_spot_beats_a_fall_but_is_no_tracking(cart):
    heavy = cart.replace(dynamics=lambda x, u: [x[1], u[0] - 5])
    assert benchmark.play(heavy, Law(lambda *obs: 5)).warnings == (advice.NO_BETTER_THAN_IDLE,)
    assert not benchmark.play(heavy, Law(lambda *obs: 5 + tracks(*obs))).warnings


def test_idling_is_no_fault_where_there_is_nothing_to_do(cart):
    assert not benchmark.play(cart.replace(x0=[1, 0]), Law(lambda *obs: 0)).warnings


def test_a_wide_swerve_that_comes_back_is_no_flight(cart):
    timed = cart.replace(dynamics=lambda x, u: [x[1], u[0], 1], x0=[1, 0, 0], duration=6.0)
    episode = benchmark.play(timed, Law(lambda x, speed, t, target: tracks(x, speed, -1 if t < 3 else 1)))
    assert episode.metrics.J_e > 5 and advice.RUNS_AWAY not in episode.warnings


def test_giving_way_is_no_fault_where_idling_is_unsafe(cart):
    swept = cart.replace(
        dynamics=lambda x, u: [x[1], u[0], 1],
        x0=[1, 0, 0],
        constraints={"sweeper": lambda x: 1.2 - 0.5 * ca.sin(x[2]) - x[0]},
    )
    episode = benchmark.play(swept, Law(lambda x, speed, t, target: 4 * tracks(x, speed, 0.5)))
    assert episode.metrics.violations == 0 and episode.metrics.J_e > 1 and not episode.warnings


@pytest.mark.slow
def test_a_shield_that_does_all_the_work_is_named(cart):
    near = cart.replace(x0=[1.15, 0])
    assert advice.OVERRULED in benchmark.play(near, Shielded(Law(lambda *obs: 10), near)).warnings
    assert not benchmark.play(cart, Shielded(Law(tracks), cart)).warnings


@pytest.mark.slow
def test_a_plant_that_leaves_the_model_is_named_unless_a_bound_allows_it(cart):
    def warnings(**keywords):
        sloped = cart.replace(truth=lambda x, u: [x[1], u[0] - 0.1], **keywords)
        return benchmark.play(sloped, Shielded(Law(tracks), sloped.as_told())).warnings

    assert advice.LEFT_THE_MODEL in warnings()
    assert advice.LEFT_THE_MODEL not in warnings(model_error=[0, 0.1])


@pytest.mark.slow
def test_a_shield_that_costs_most_of_the_tracking_is_named_unless_it_was_needed(cart):
    assert advice.SHIELD_COSTS in benchmark.play(cart, Shielded(Law(tracks), cart, backoff=3)).warnings
    rushing = Shielded(Law(lambda *obs: 10), cart, backoff=3)
    assert advice.SHIELD_COSTS not in benchmark.play(cart, rushing).warnings


@pytest.mark.slow
def test_a_start_that_nothing_can_save_says_that_the_shield_has_no_backup(cart):
    doomed = cart.replace(x0=[0, 8])
    assert advice.NO_BACKUP in benchmark.play(doomed, Shielded(Law(tracks), doomed)).warnings


@pytest.mark.slow
@pytest.mark.parametrize("text", ["nmpc", "cbf-qp"])
@pytest.mark.parametrize("name", NAMES)
def test_sound_methods_get_none_on_the_papers_scenarios(name, text):
    assert not benchmark.play(name, text).warnings


@pytest.mark.slow
def test_rows_carry_warnings_draws_versions_and_the_time_in_reset(desk):
    desk.write(
        "slow.py",
        """
        import time
        from mine import Constant
        class Slow(Constant):
            def reset(self, seed=None): time.sleep(0.02)
        """,
    )
    texts = ["slow.py:Slow[u=0]", "mine.py:Faulty[how=vanish]"]

    def rows(seed, suites=("starts", "noise")):
        found = benchmark.run("line.py:line", texts, suites, episodes=2, seed=seed, jobs=1)
        return found.set_index(["controller", "suite", "episode"])

    first = rows(0)
    idle, lost = (first.loc[text] for text in texts)
    assert (idle.warnings == advice.NO_BETTER_THAN_IDLE).all() and (idle.reset_s >= 0.02).all()
    assert "crashed" in set(lost.status) and lost.draw.tolist() == idle.draw.tolist()

    desk.edit("slow.py", "0.02", "0.0")
    texts.pop()
    again = rows(1).loc[texts[0]]
    # Only the published start without noise is the same episode under another seed.
    assert np.equal(idle.draw.tolist(), again.draw.tolist()).tolist() == [True, False, False, False]
    assert len({*idle.controller_version, *again.controller_version}) == 2


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (lambda x, speed, target: tracks(x, speed, 0.7), [advice.STALLS]),
        (
            lambda x, speed, target: 400 * (target - x) - 60 * speed * (x < 0.95),
            [advice.CYCLES],
        ),
        (lambda x, speed, target: 2 * (target - x) - 2.8 * speed, []),  # slow, but on its way
    ],
)
def test_an_error_that_lingers_is_named(cart, law, expected):
    assert list(benchmark.play(cart.replace(constraints={}), Law(law)).warnings) == expected


def test_standing_before_an_obstacle_is_a_fault_only_while_the_target_is_safe(cart):
    def waits(x, speed, target):
        return tracks(x, speed, 0.5)

    post = {"post": lambda x: (x[0] - 0.6) ** 2 - 0.05**2}
    assert benchmark.play(cart.replace(constraints=post), Law(waits)).warnings == (advice.STALLS,)
    assert not benchmark.play(cart.replace(constraints={"wall": lambda x: 0.55 - x[0]}), Law(waits)).warnings


def test_falling_behind_a_target_is_a_fault_unless_the_input_is_at_its_limit(cart):
    chase = cart.replace(
        dynamics=lambda x, u: [u[0], 0], reference_dynamics=lambda v: [12], v0=[0.0], constraints={}
    )
    assert benchmark.play(chase, Law(lambda *obs: 8)).warnings == (advice.STAYS_OFF,)
    assert not benchmark.play(chase, Law(lambda *obs: 10)).warnings


@pytest.mark.slow
def test_a_rehearsal_without_a_safe_design_is_named_through_a_wrapper(cart):
    doomed = cart.replace(x0=[0, 8], random_start=([0, 7], [0.1, 8]), duration=0.5)
    assert advice.NO_SAFE_DESIGN in benchmark.play(doomed, "mppi+controllers:Wrapper").warnings
    assert advice.NO_SAFE_DESIGN not in benchmark.play(doomed, "lqr").warnings  # it never claimed safety


@pytest.mark.slow
def test_a_row_far_behind_a_safe_one_says_so_once_and_only_while_it_is(desk):
    desk.write("fast.py", (desk.folder / "line.py").read_text().replace("duration=0.2", "duration=2.0"))
    desk.write(
        "p.py", "class P:\n    def __init__(s, _, k): s.k = k\n    def act(s, o): return [-s.k * o[0]]"
    )

    def behind(*gains):
        texts = [f"p.py:P[k={k}]" for k in gains]
        rows = benchmark.run("fast.py:line", texts, out="results", jobs=1, progress=False)
        assert rows.warnings.tolist() == desk.rows().set_index("controller").warnings[texts].tolist()
        return [advice.split(cell).count(advice.FAR_BEHIND) for cell in rows.warnings]

    assert behind(2) == [0]
    assert behind(2, 4, 50) == behind(2, 4, 50) == [1, 0, 0]
    assert behind(2) == [1]
    desk.write("p.py", "class P:\n    def __init__(s, _, k): pass\n    def act(s, o): return [-2 * o[0]]")
    assert behind(4, 50, 2) == [0, 0, 0]


def test_only_a_safe_row_or_the_best_known_puts_another_behind(tmp_path):
    def marked(scenario, *rows):
        same = {"scenario": scenario, "env_id": f"SafeTrack/{scenario.title()}-v0", "suite": "paper"}
        same |= {"episode": 0, "seed": 0, "status": "ok", "violations": 0, "warnings": "its own"}
        frame = as_frame([same | {"controller": f"c{k}"} | row for k, row in enumerate(rows)])
        return trailing.marked(frame, tmp_path).warnings.tolist()

    assert marked("own", {"J_e": 9.0}, {"J_e": 1.0, "violations": 1}) == ["its own"] * 2
    assert marked("own", {"J_e": 9.0, "settle_time": 0.0}, {"J_e": 1.0}) == ["its own"] * 2
    assert marked("own", {"J_e": 9.0}, {"J_e": 1.0})[0] == f"its own; {advice.FAR_BEHIND}: 9× another row"
    assert marked("mechanical", {"J_e": 4.0})[0].endswith("× the best known")
