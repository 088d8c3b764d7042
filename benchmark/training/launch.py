"""`benchmark.train`: checks the settings, takes the folder, and reports on the training."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path

import filelock
from rich.console import Console
from rich.progress import Progress

from benchmark._given import find_scenario, scenario_label
from benchmark._shell import command_line, reporter
from benchmark.training.settings import DEFAULT_ALGORITHM, DEFAULT_COST_LIMIT, DEFAULT_STEPS, Settings
from controllers.blame import PlantFailed
from controllers.seeding import global_generators_seeded
from envs import Scenario, suites
from envs.physics import PlantError
from envs.stresses import refuse_realtime
from envs.utils import checks
from envs.utils.extras import require
from leaderboard.format.files import PathLike

MAX_STEPS = 10**11
MAX_CHECKPOINTS = 10_000


def train(
    scenario: str | Scenario,
    *,
    algorithm: str = DEFAULT_ALGORITHM,
    steps: float | None = None,
    seed: int = Settings.seed,
    suite: str = Settings.suite,
    shield: bool = False,
    cost_limit: float | None = None,
    discount: float = Settings.discount,
    checkpoints: int = Settings.checkpoints,
    out: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
) -> str:
    """Train a policy into the folder `out`, and return its controller text, for `run` and `play`."""
    checks.choice("algorithm", algorithm, DEFAULT_STEPS)
    if cost_limit is not None and algorithm != "ppo-lag":
        raise ValueError(f"--cost-limit is for ppo-lag; {algorithm} ignores violations")
    if cost_limit is not None and checks.positive("--cost-limit", cost_limit) >= 1:
        raise ValueError(f"--cost-limit must be a share above 0 and below 1, not {cost_limit:g}")
    if not 0.5 <= checks.positive("--discount", discount) <= 0.99999:
        raise ValueError(f"--discount must be from 0.5 to 0.99999, not {discount:g}")
    task = find_scenario(scenario, suite)
    refuse_realtime(task)
    if task.suite == "paper":
        raise ValueError("the paper suite's starts are for evaluation; --suite starts is it with random ones")
    steps = int(steps) if isinstance(steps, float) and steps.is_integer() else steps
    settings = Settings(
        scenario=scenario_label(scenario),
        algorithm=algorithm,
        steps=checks.integer("--steps", DEFAULT_STEPS[algorithm] if steps is None else steps, 1, MAX_STEPS),
        seed=checks.integer("--seed", seed, 0, suites.MAX_SEED),
        suite=task.suite,
        shield=bool(shield),
        cost_limit=None if cost_limit in (None, DEFAULT_COST_LIMIT) else float(cost_limit),
        discount=float(discount),
        checkpoints=checks.integer("--checkpoints", checkpoints, 1, MAX_CHECKPOINTS),
    )
    folder = Path(out or f"runs/{task.name}-{algorithm}{'-shield' * settings.shield}-{seed}")
    kept, say = _learn(task, settings, folder, resume=resume, progress=progress), reporter(progress)
    say(f"Kept the policy at {_describe(kept)}")
    if kept["diverged"]:
        say(f"It leaves the workspace in {kept['diverged']:.0%} of the validation episodes.")
    say(f"The learning curve is {folder / 'curve.png'}.")
    controller = str(folder / "policy.npz") + "+shield" * settings.shield
    if isinstance(scenario, str):
        say("To score the policy:")
        say(f"  {command_line(['run', '-s', scenario, '-c', controller, '--suite', task.suite])}")
    return controller


def _learn(
    scenario: Scenario, settings: Settings, out: Path, *, resume: bool, progress: bool
) -> Mapping[str, float]:
    """Returns the curve's row of the policy kept. The caller keeps its random numbers and torch's threads."""
    require("stable_baselines3", "rl")
    import torch

    from benchmark.training.trainer import CHECKPOINT, Trainer

    out.mkdir(parents=True, exist_ok=True)
    console, threads = Console(), torch.get_num_threads()
    try:
        with (
            filelock.FileLock(out / ".lock", blocking=False),
            global_generators_seeded(0),
            Progress(console=console, transient=True, disable=not (progress and console.is_terminal)) as bar,
        ):
            trainer = Trainer(scenario, settings, out, resume=resume)
            line = bar.add_task("training", total=settings.steps, completed=trainer.steps_done)
            with contextlib.closing(trainer.env):
                while trainer.steps_done < settings.steps:
                    row = trainer.advance(lambda: bar.update(line, completed=trainer.steps_done))
                    reporter(progress)(_describe(row))
    except filelock.Timeout:
        raise ValueError(f"another training run is using {out}") from None
    except PlantError as error:
        raise error if isinstance(error, PlantFailed) else PlantFailed.of(error) from error.__cause__
    except KeyboardInterrupt as stop:
        if (out / CHECKPOINT).exists():
            stop.add_note("Add --resume to carry on from the last checkpoint.")
        raise
    finally:
        torch.set_num_threads(threads)
    return trainer.best


def _describe(row: Mapping[str, float]) -> str:
    multiplier = f", multiplier {row['multiplier']:.3g}" if row["multiplier"] else ""
    return (
        f"{row['steps']:,} steps, {row['wall_s']:.0f} s: validation return {row['return']:.4g}, "
        f"cost {row['cost']:.4g}, {row['safe']:.0%} safe{multiplier}"
    )
