"""Logs as rigs write them. Each is the cart's swing, and must give the scores of the plain file."""

import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import benchmark
from benchmark._logs.reading import parse_map
from envs.sheets import bulk

TIME = np.arange(127) / 20


def same(row, plain):
    names = ("J_e", "effort", "min_margin")
    return [row[name] for name in names] == pytest.approx(
        [plain[name] for name in names], rel=1e-5
    ) and not row["warnings"]


def remedy(refusal, scenario):
    """The --map flags that a refusal offers."""
    words = shlex.split(str(refusal.value)[str(refusal.value).index("--map") :].partition(";")[0])
    return parse_map(words[1::2], scenario)


@pytest.mark.slow
@pytest.mark.parametrize("first_part", [500, bulk.FIRST_PART])
@pytest.mark.parametrize(
    ("written", "told"),
    [
        (lambda log: log.assign(time=17 * 10**17 + 50_000_000 * log.index), "nanoseconds since 1970"),
        (lambda log: log.assign(time=17 * 10**11 + 50 * log.index), "milliseconds since 1970"),
        (lambda log: log.assign(time=17e8 + log.time), ""),
        (
            lambda log: log.assign(time=pd.Timestamp("2023-12-31 23:59:58") + pd.to_timedelta(log.time, "s")),
            "",
        ),
        (lambda log: log.assign(time=1000 * log.time).rename(columns={"time": "time_ms"}), "from ms to s"),
        (
            lambda log: log.assign(place=log.place / 0.0254).rename(columns={"place": "Place (in)"}),
            "from in to m",
        ),
        (lambda log: pd.concat([log[:1].assign(force=4.0), log]), "1 repeated sample"),
    ],
)
def test_stamps_units_and_repeats_change_no_score(score, swing, monkeypatch, written, told, first_part):
    monkeypatch.setattr(bulk, "FIRST_PART", first_part)
    row = score(written(swing(time=TIME)))
    assert same(row, score(swing(time=TIME))) and told in row["message"]


def test_stamps_since_boot_are_refused_with_the_flag_that_reads_them(score, swing, cart):
    log = swing(time=TIME)
    stamped = log.assign(time=1.7e9 + 1e6 * log.time).rename(columns={"time": "timestamp"})
    with pytest.raises(ValueError, match="microseconds") as refusal:
        score(stamped)
    assert same(score(stamped, mapping=remedy(refusal, cart)), score(log))


def test_seconds_are_converted_for_a_plant_in_minutes(score, swing, cart):
    log, slow = swing(time=TIME), cart.replace(time_unit="min")
    assert same(score(log.assign(time=60 * log.time).rename(columns={"time": "t (s)"}), slow), score(log))


@pytest.mark.parametrize("turned", [np.asarray, np.transpose])
def test_one_matrix_is_refused_with_the_flags_that_read_it(score, swing, cart, tmp_path, turned):
    savemat(file := tmp_path / "log.mat", {"scope": turned(swing().to_numpy())})
    with pytest.raises(ValueError, match="scope is a matrix of 4 signals") as refusal:
        score(file)
    assert same(score(file, mapping=remedy(refusal, cart) | {"force": "scope[3]"}), score(swing()))


def test_named_states_never_lose_to_an_array_called_x(score, swing, tmp_path):
    file, plain, named = tmp_path / "log.npz", score(swing()), dict(swing().items())
    np.savez(file, **named, x=np.zeros((127, 2)))
    with pytest.raises(ValueError, match="--map place=place or --map x=x"):
        score(file)
    assert same(score(file, mapping={"place": "place"}), plain)
    assert score(file, mapping={"x": "x"})["J_e"] == pytest.approx(4, rel=1e-3)
    for x in (np.zeros((5, 5)), swing()[["place", "speed"]].to_numpy()):
        np.savez(file, **named, x=x)
        assert same(score(file), plain)


@pytest.mark.slow
def test_a_fit_converts_too(cart, swing):
    from envs import Parameter

    heavy = cart.replace(
        parameters={"mass": Parameter(2.0, 0.5, 4.0)}, dynamics=lambda x, u, p: [x[1], u[0] / p["mass"]]
    )
    log = swing(time=np.arange(0, 6.3, 0.01))
    fitted = benchmark.fit(heavy, log.assign(force=log.force / 1000), map={"force": "force [kN]"})
    assert fitted.parameters["mass"].nominal == pytest.approx(1, rel=0.01)
