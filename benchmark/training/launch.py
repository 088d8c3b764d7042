"""`benchmark.train`: checks the settings, takes the folder, and reports on the training."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import filelock
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from benchmark._given import find_builder, find_scenario, scenario_label
from benchmark._shell import command_line, reporter
from benchmark.training.settings import DEFAULT_ALGORITHM, DEFAULT_COST_LIMIT, DEFAULT_STEPS, Settings
from controllers.blame import PlantFailed
from controllers.learned.policy import residual_text
from controllers.seeding import global_generators_seeded
from envs import Scenario, suites
from envs.physics import PlantError
from envs.rl.loop import Loop
from envs.scenario import MAX_STEPS as MAX_PERIODS
from envs.stresses import refuse_realtime
from envs.utils import checks
from envs.utils.extras import require
from leaderboard.format.files import PathLike

MAX_STEPS = 10**11
MAX_CHECKPOINTS = 10_000
MAX_SUITES = 16


def train(
    scenario: str | Scenario,
    *,
    algorithm: str = DEFAULT_ALGORITHM,
    steps: float | None = None,
    seed: int = Settings.seed,
    suite: str | Sequence[str] | None = None,
    shield: bool = False,
    cost_limit: float | None = None,
    discount: float = Settings.discount,
    checkpoints: int = Settings.checkpoints,
    out: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
    action_repeat: int = Settings.action_repeat,
    history: int = Settings.history,
    base: str | None = None,
    episode_steps: int | None = None,
    end_on_violation: bool = False,
    first_cost_limit: float | None = None,
) -> str:
    """Train a policy into the folder `out`, and return its controller text, for `run` and `play`."""
    checks.choice("algorithm", algorithm, DEFAULT_STEPS)
    limits = {"--cost-limit": cost_limit, "--first-cost-limit": first_cost_limit}
    for flag, value in (limits | {"--end-on-violation": end_on_violation or None}).items():
        if value is not None and algorithm != "ppo-lag":
            raise ValueError(f"{flag} is for ppo-lag; {algorithm} ignores violations")
        if value is not None and flag in limits and checks.positive(flag, value) >= 1:
            raise ValueError(f"{flag} must be a share above 0 and below 1, not {value:g}")
    if not 0.5 <= checks.positive("--discount", discount) <= 0.99999:
        raise ValueError(f"--discount must be from 0.5 to 0.99999, not {discount:g}")
    suite = Settings.suite if suite is None else suite
    task, names = _in_suites(scenario, [suite] if isinstance(suite, str) else suite)
    loop = Loop.of(task, history, action_repeat, base)
    if base is not None:
        find_builder(base)(task)  # a mistake in it shows before the folder is made
    steps = int(steps) if isinstance(steps, float) and steps.is_integer() else steps
    settings = Settings(
        scenario=scenario_label(scenario),
        algorithm=algorithm,
        steps=checks.integer("--steps", DEFAULT_STEPS[algorithm] if steps is None else steps, 1, MAX_STEPS),
        seed=checks.integer("--seed", seed, 0, suites.MAX_SEED),
        suite=" ".join(names),
        shield=bool(shield),
        cost_limit=None if cost_limit in (None, DEFAULT_COST_LIMIT) else float(cost_limit),
        discount=float(discount),
        checkpoints=checks.integer("--checkpoints", checkpoints, 1, MAX_CHECKPOINTS),
        action_repeat=loop.repeat(task),
        history=loop.history,
        base=base,
        first_cost_limit=None if first_cost_limit is None else float(first_cost_limit),
        end_on_violation=bool(end_on_violation),
        episode_steps=None
        if episode_steps is None
        else checks.integer("--episode-steps", episode_steps, 1, MAX_PERIODS),
    )
    folder = Path(out or f"runs/{task.name}-{algorithm}{'-shield' * settings.shield}-{seed}")
    kept, say = _learn(task, settings, folder, resume=resume, progress=progress), reporter(progress)
    say(f"Kept the policy at {_describe(kept)}")
    if kept["diverged"]:
        say(f"It leaves the workspace in {kept['diverged']:.0%} of the validation episodes.")
    if algorithm == "ppo-lag" and (share := kept["cost"] / task.steps) > settings.limit:
        say(f"It misses the cost limit of {settings.limit:g}: {share:.2g} of its periods have a violation.")
    say(f"The learning curve is {folder / 'curve.png'}.")
    path = str(folder / "policy.npz")
    controller = (path if base is None else residual_text(base, path)) + "+shield" * settings.shield
    if isinstance(scenario, str):
        say("To score the policy:")
        say(f"  {command_line(['run', '-s', scenario, '-c', controller, '--suite', task.suite])}")
    return controller


def _in_suites(scenario: str | Scenario, texts: Sequence[str]) -> tuple[Scenario, list[str]]:
    """The scenario in the first suite, and each suite in its one spelling."""
    names = suites.spelled(texts)
    checks.integer("the number of suites", len(names), 1, MAX_SUITES)
    if "paper" in names:
        raise ValueError("the paper suite's starts are for evaluation; --suite starts is it with random ones")
    task = find_scenario(scenario, names[0])
    for other in map(task.under, names):
        refuse_realtime(other)
        if other.dt != task.dt:
            raise ValueError(f"{task.suite} and {other.suite} differ in their period: train in one of them")
    return task, names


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
            threadpool_limits(1),  # the networks are too small to gain from more, and results would vary
            Progress(console=console, transient=True, disable=not (progress and console.is_terminal)) as bar,
        ):
            trainer = Trainer(scenario, settings, out, resume=resume)
            line = bar.add_task("training", total=settings.steps, completed=trainer.steps_done)
            with contextlib.closing(trainer.copies):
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
