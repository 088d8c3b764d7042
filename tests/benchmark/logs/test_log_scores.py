import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from benchmark._logs.scoring import score_log
from envs import Scenario
from envs.scenarios import in_force
from leaderboard.format import advice


def test_the_metrics_are_the_closed_forms(score, swing):
    row = score(swing().assign(time=lambda log: log.time + 1.7e9))
    assert row["J_e"] == pytest.approx(2, rel=1e-4)
    assert row["effort"] == pytest.approx(np.pi / 4, rel=1e-3)
    assert row["J"] == pytest.approx((3 + 2) * np.pi / 4, rel=1e-3)
    assert row["min_margin"] == pytest.approx(0.7**2 - 0.01**2, rel=1e-4)
    assert (row["status"], row["violations"], row["warnings"]) == ("ok", 0, "")
    assert "only as finely as the log was sampled: 127 samples" in row["message"]
    bare = score(swing().drop(columns="force"))
    assert np.isnan([bare["J"], bare["effort"]]).all() and bare["J_e"] == pytest.approx(2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(("name", "gain"), [("mechanical", 20), ("mechanical-conflict", 100)])
def test_a_jittered_log_at_20_hz_from_scipy(score, name, gain):
    scenario = in_force(name)
    model, end = scenario.model, scenario.duration

    def rate(t, state):
        x, v = scenario.split(state[:-1])
        e = model.error(x, v)
        u = np.clip(-gain * e - gain**0.5 * x[2:], scenario.u_min, scenario.u_max)
        return [*model.dynamics(x, u, v), *model.reference(v), np.linalg.norm(e)]

    true = solve_ivp(
        rate, (0, end), [*scenario.x0, *scenario.v0, 0], rtol=1e-8, atol=1e-10, dense_output=True
    )
    x, v = scenario.split(true.sol(np.linspace(0, end, 5000))[:-1].T)
    least = model.margins.at_each(x, v).min()
    for seed in range(3):
        t = np.arange(0, end, 0.05)
        t[1:] += np.random.default_rng(seed).uniform(-0.015, 0.015, len(t) - 1)
        row = score(pd.DataFrame({"t": t + 12.3} | {f"x{k}": true.sol(t)[k] for k in range(4)}), scenario)
        assert row["J_e"] == pytest.approx(true.y[-1, -1], rel=0.02)
        assert (row["violations"] > 0, row["warnings"]) == (least <= 0, "")


def test_a_violation_between_two_safe_samples_is_found(score, swing):
    log = swing(1.8, np.linspace(0, 2 * np.pi, 101))
    assert (np.abs(log.place - 1.2) > 0.01).all()
    row = score(log)
    assert row["violations"] >= 2 and row["min_margin"] < 0
    assert row["violation_time"] == pytest.approx(2 * 0.02 / np.sqrt(1.8**2 - 1.2**2), rel=0.15)


def test_a_peak_that_the_samples_leave_open_is_flagged(score, swing):
    row = score(swing(1.1902, np.linspace(0, 2 * np.pi, 63)))
    assert row["violations"] == 0 and advice.NEAR_MISS in row["warnings"]


def test_a_wrapped_angle_is_joined_the_short_way(score):
    wheel = Scenario(
        name="wheel", dynamics=lambda x, u: [u[0]], output=lambda x: [x[0]], reference=lambda t: [3 * t],
        angles=[0], x0=[0.1], u_min=[-5], u_max=[5], duration=5.0,
    )  # fmt: skip
    t = np.linspace(0, 5, 51)
    log = pd.DataFrame({"time": t, "x0": (3 * t + 0.1 + np.pi) % (2 * np.pi) - np.pi})
    assert score(log, wheel)["J_e"] == pytest.approx(0.5)


def test_a_dense_log_keeps_its_one_bad_sample_in_the_figure(cart, swing, tmp_path):
    log = swing(time=np.linspace(0, 2 * np.pi, 200_001))
    log.loc[77_777, "place"] = 2.5
    np.savez(tmp_path / "log.npz", **log)
    scored = score_log(tmp_path / "log.npz", cart, {}, "log")
    assert (scored.scores["violations"], scored.scores["min_margin"]) == (1, -0.5)
    assert len(scored.recording.time) < 6000 and scored.recording.margins.min() == -0.5


def test_leaving_the_workspace_has_no_score(score, swing):
    row = score(swing().assign(speed=lambda log: log.speed.mask(log.time > 3, 1e200)))
    assert row["status"] == "diverged" and "J_e" not in row


def changed(log, row, **values):
    log.loc[row, list(values)] = list(values.values())
    return log


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log[:120], "too short"),
        (lambda log: log[:1], "too short"),
        (lambda log: log[::9], "only 15 samples"),
        (lambda log: log.drop(range(40, 60)), "gap of 1.04"),
        (lambda log: log.assign(time=1000 * log.time), "milliseconds"),
        (lambda log: log.assign(time=log.time / 60), "too short"),
        (lambda log: changed(log, 5, speed=np.nan), "line 7: speed is empty, NaN"),
        (lambda log: changed(log, 5, force=np.inf), "line 7: force is empty, NaN"),
        (lambda log: changed(log, 5, time=0.1), "line 7: the time goes backwards"),
        (lambda log: changed(log, 1, time=0.0), "line 3: the time stands still"),
        (lambda log: log.rename(columns={"place": "Place (deg)"}), "place is in deg, .* in m.*--map"),
        (lambda log: log.rename(columns={"time": "time [ms]"}), "too short: time was converted from ms"),
        (lambda log: log.rename(columns={"speed": "sped"}), "'speed'. Did you mean 'sped'.*--map speed="),
    ],
)
def test_what_cannot_be_scored_is_refused(score, swing, spoil, message):
    with pytest.raises(ValueError, match=message):
        score(spoil(swing()))


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda log: log.drop(range(40, 46)), advice.GAPS),
        (lambda log: log.assign(place=1000 * log.place, speed=1000 * log.speed), advice.OTHER_UNITS),
        (lambda log: log.assign(speed=0.5), advice.OTHER_UNITS),
        (lambda log: log.assign(time=4 * log.time), advice.OTHER_UNITS),
        (lambda log: log.rename(columns={"force": "force [V]"}), advice.OTHER_UNITS),
        (lambda log: log.assign(place=log.place + 0.4), advice.OTHER_START),
        (lambda log: log.assign(force=20 * log.force), advice.OVER_LIMITS),
    ],
)
def test_what_is_doubtful_is_flagged(score, swing, spoil, warning):
    assert warning in advice.split(score(spoil(swing()))["warnings"])


def test_only_the_episode_is_scored_and_what_follows_is_told(score, swing):
    row = score(changed(swing(time=np.arange(0, 9, 0.05)), 170, place=3.0))
    assert row["J_e"] == pytest.approx(2, rel=1e-4) and row["violations"] == 0
    assert advice.split(row["warnings"]) == [advice.LONGER, advice.UNSAFE_LATER]


def test_noise_and_other_spellings_of_a_unit_raise_no_doubt(score, swing):
    log = swing(time=np.linspace(0, 2 * np.pi, 600))
    log[["place", "speed"]] += np.random.default_rng(0).normal(0, 0.003, (600, 2))
    log.columns = ["Time (sec)", "place [metres]", "speed (m/sec)", "force [N]"]
    assert score(log)["warnings"] == ""
