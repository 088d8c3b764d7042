import numpy as np
import pytest

from envs.registration import env_id
from envs.scenarios import NAMES, in_force
from leaderboard import results, trajectories


@pytest.fixture(scope="session")
def row():
    """An `ok`, safe row with any column changed."""

    def make(**changes):
        scenario = changes.get("scenario", "mechanical")
        values = {
            "scenario": scenario,
            "controller": "ssdre",
            "suite": "paper",
            "episode": 0,
            "seed": 0,
            "status": "ok",
            "env_id": env_id(scenario) if scenario in NAMES else "SafeTrackUser/Own-v0",
            "machine": "one",
        }
        if changes.get("status", "ok") == "ok":
            values |= {"J_e": 1.25, "J": 1475.5, "effort": 52.5, "violations": 0, "min_margin": 0.5}
            values |= {"solver_failures": 0, "deadline_misses": 0, "compute_s": 0.0125}
            values |= {"step_us_p50": 12.0, "step_us_p99": 30.0}
        return values | changes

    return make


@pytest.fixture(scope="session")
def folder():
    """Write rows as a results folder. With `drawn`, each gets a trajectory that circles the origin."""

    def write(path, rows, drawn=False):
        results.write_episodes(results.as_frame(rows), path)
        for item in rows if drawn else ():
            if item["suite"] == "paper" and item["status"] == "ok":
                scenario = in_force(item["scenario"])
                phases = np.linspace(0, 6, 50)[:, None] + 1.6 * np.arange(scenario.nx + scenario.nv)
                run = trajectories.build(scenario, item["J_e"] * np.cos(phases), np.zeros((49, scenario.nu)))
                trajectories.save(run, path / trajectories.file_name(item))
        return path

    return write


@pytest.fixture(scope="session")
def hostile_names():
    return [
        "<script>document.title='owned'</script>",
        '"><img src=x onerror=alert(1)>',
        r"\input{x} $x_1^2$ & 100% #1 ~ $\frac{",
        "a|b *c* [d](e) `f` _g_ www.example.org",
        "=1+1",
        "../../up",
        "_Régulateur 控制\x1b[31m\nsecond line",
    ]
