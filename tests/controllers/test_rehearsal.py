import numpy as np
import pytest

from controllers import Controller, Unsupported, _cache
from controllers.rehearsal import BUDGET, STEPS, rehearse
from controllers.rollout import Rollout
from envs import suites
from envs.scenarios import in_force


class Spring(Controller):
    """Pulls the cart to `goal`, and notes what it was shown."""

    def __init__(self, scenario, seen, goal):
        if goal is None:
            raise Unsupported("no goal")
        super().__init__(scenario)
        self.seen, self.goal = seen, goal

    def act(self, obs):
        self.seen.append(obs)
        return np.array([9 * (self.goal - obs[0]) - 6 * obs[1]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SAFETRACK_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(_cache, "_memory", {})
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def scenario(cart):
    return cart(dt=0.05)


def choose(scenario, goals, method="spring", **given):
    seen = []
    candidates = [{"goal": goal} for goal in goals]
    return rehearse(method, scenario, candidates, lambda c: Spring(scenario, seen, **c), given), seen


def scored(scenario, goal):
    draws = [suites.numbered_draw(scenario, 0, k, "tuning") for k in range(3)]
    return np.mean(
        [Rollout(scenario, draw=draw).run(Spring(scenario, [], goal)).metrics.J_e for draw in draws]
    )


def test_safety_comes_before_tracking_and_the_score_is_the_harnesss(scenario):
    choice, _ = choose(scenario, [2.0, 0.5, None, 0.9, 1.5, np.nan])
    assert (choice.settings, choice.outcomes[choice.index].unsafe) == ({"goal": 0.9}, 0)
    assert choice.J_e == pytest.approx(scored(scenario, 0.9))
    assert choice.outcomes[2].error == "no goal"


@pytest.mark.parametrize("suite", ["mismatch", "gusts"])
def test_it_meets_the_suites_disturbances(scenario, suite):
    disturbed = scenario.under(suite)
    calm, (choice, _) = choose(scenario, [0.5])[0], choose(disturbed, [0.5])
    assert choice.J_e == pytest.approx(scored(disturbed, 0.5))
    assert choice.J_e != pytest.approx(calm.J_e)


def test_it_does_not_know_what_is_not_told(scenario):
    hidden = scenario.under("gusts[told=false]")
    assert choose(hidden, [0.5], method="other")[0].J_e == choose(scenario, [0.5])[0].J_e


@pytest.mark.slow
def test_a_renamed_built_in_plant_rehearses_alike():
    short = in_force("cartpole").replace(duration=0.2)
    first, second = (choose(short.replace(name=name), [0.1])[0] for name in ("cartpole", "mine"))
    assert first == second


def test_partial_candidates_are_laid_over_the_best_so_far(scenario):
    built = []

    def build(settings):
        built.append((settings["goal"], settings["shift"]))
        return Spring(scenario, [], sum(built[-1]))

    candidates = [{"goal": 0.2, "shift": 0}, {"goal": 0.6}, {"goal": 3}, {"shift": 0}, {"shift": 0.3}]
    assert rehearse("spring", scenario, candidates, build, {}).settings == {"goal": 0.6, "shift": 0.3}
    assert built == [(0.2, 0), (0.6, 0), (3, 0), (0.6, 0.3)]


def test_a_method_that_ignores_constraints_is_judged_on_tracking(scenario):
    goals = [{"goal": 0.9}, {"goal": 2.0}]
    picks = [
        rehearse("spring", scenario, goals, lambda c: Spring(scenario, [], **c), {}, constraints=flag).index
        for flag in (True, False)
    ]
    assert picks == [0, 1]


def test_an_earlier_candidate_wins_a_near_tie(scenario):
    assert choose(scenario, [0.9, 0.91])[0].index == 0


def test_with_no_safe_candidate_it_says_so(scenario):
    choice, _ = choose(scenario, [2.0, 1.5])
    assert choice.outcomes[choice.index].unsafe
    assert "safe in 0 of 3" in str(choice)
    with pytest.raises(Unsupported, match="no goal"):
        choose(scenario, [None])


def test_no_evaluation_start_is_played(scenario):
    _, seen = choose(scenario, [0.9])
    starts = suites.under(scenario, "starts")
    scored = {tuple(suites.numbered_draw(starts, 0, k).x0) for k in range(20)}
    assert not scored & {tuple(obs[:2]) for obs in seen}


def test_the_work_is_bounded_and_a_loser_is_stopped(cart):
    choice, seen = choose(cart(duration=1000.0), [0.9] + [-5.0] * (BUDGET - 1))
    assert len(seen) < STEPS / 4
    assert "the first 2% of each" in str(choice)
    with pytest.raises(ValueError, match="1 to 16 candidates"):
        choose(cart(), [0.9] * (BUDGET + 1))


@pytest.mark.slow
def test_a_choice_is_remembered_until_anything_that_made_it_changes(scenario, monkeypatch):
    first, _ = choose(scenario, [0.5, 0.9])
    _cache._memory.clear()
    assert choose(scenario.replace(), [0.5, 0.9]) == (first, [])
    for changed in (scenario.replace(u_max=[9]), *(suites.under(scenario, s) for s in ("slow", "delay"))):
        assert choose(changed, [0.5, 0.9])[1]
    assert choose(scenario, [0.5, 0.8])[1]
    assert choose(scenario, [0.5, 0.9], method="other")[1]
    assert choose(scenario, [0.5, 0.9], gain=np.ones(2))[1]
    assert all(choose(scenario, [0.5, 0.9], law=abs)[1] for _ in range(2))
    monkeypatch.setattr(_cache, "_software", lambda: ["a later release"])
    assert choose(scenario, [0.5, 0.9])[1]


@pytest.mark.parametrize(
    "damage", [lambda b: b[:40], lambda b: b"\xff\x00", lambda b: b.replace(b'"index": 1', b'"index": 0')]
)
def test_a_damaged_entry_is_redone(scenario, folder, damage):
    first, _ = choose(scenario, [0.5, 0.9])
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(damage(whole))
    _cache._memory.clear()
    assert choose(scenario, [0.5, 0.9])[0] == first
    assert entry.read_bytes() == whole


def test_it_works_where_nothing_can_be_written(scenario, folder):
    folder.write_text("a file is in the way")
    first, _ = choose(scenario, [0.5, 0.9])
    assert choose(scenario, [0.5, 0.9]) == (first, [])
