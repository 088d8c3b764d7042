"""Train a policy with PPO, PPO-Lagrangian or SAC (needs the rl extra)."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from benchmark._shell import command_line
from benchmark.training.settings import (
    DEFAULT_CHECKPOINTS,
    DEFAULT_COST_LIMIT,
    DEFAULT_DISCOUNT,
    DEFAULT_STEPS,
    MAX_CHECKPOINTS,
    MAX_STEPS,
    Settings,
)

if TYPE_CHECKING:
    from benchmark.training.trainer import Trainer


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-s", "--scenario", required=True, help="a built-in scenario, or path/file.py:name")
    add("-a", "--algorithm", default="ppo", help=f"one of {', '.join(DEFAULT_STEPS)} (default: ppo)")
    steps = ", ".join(f"{count:,} for {name}" for name, count in DEFAULT_STEPS.items())
    add("--steps", type=whole_number, help=f"environment steps, such as 2e6 (default: {steps})")
    add("--seed", type=int, default=0, help="default: 0")
    add("--suite", default="starts", help="the suite to train and validate in (default: starts)")
    add("--shield", action="store_true", help="train and validate behind the safety filter")
    add(
        "--cost-limit",
        type=float,
        metavar="SHARE",
        help=f"for ppo-lag, the share of periods that may have a violation (default: {DEFAULT_COST_LIMIT:g})",
    )
    add("--discount", type=float, default=DEFAULT_DISCOUNT, help="per period (default: %(default)s)")
    add(
        "--checkpoints",
        type=int,
        default=DEFAULT_CHECKPOINTS,
        metavar="N",
        help="how many times to validate and save (default: %(default)s)",
    )
    add("--out", type=Path, metavar="DIR", help="default: runs/SCENARIO-ALGORITHM-SEED")
    add("--resume", action="store_true", help="carry on from the checkpoint in DIR")


def whole_number(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def run(args: argparse.Namespace) -> int:
    import filelock

    from benchmark.scenario_text import load_scenario
    from envs.utils.extras import require

    settings = settings_for(args)
    scenario = load_scenario(settings.scenario, settings.suite)
    require("stable_baselines3", "rl")
    from benchmark.training.trainer import CHECKPOINT, Trainer

    algorithm = settings.algorithm + ("-shield" if settings.shield else "")
    out = args.out or Path("runs", f"{scenario.name}-{algorithm}-{settings.seed}")
    out.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(out / ".lock", blocking=False):
            trainer = Trainer(scenario, settings, out, resume=args.resume)
            _train(trainer)
    except filelock.Timeout:
        raise ValueError(f"another training run is using {out}") from None
    except KeyboardInterrupt as stop:
        if (out / CHECKPOINT).exists():
            stop.add_note("Add --resume to carry on from the last checkpoint.")
        raise
    print(f"Kept the policy at {_describe(trainer.best)}")
    if trainer.best["diverged"]:
        print(f"It leaves the workspace in {trainer.best['diverged']:.0%} of the validation episodes.")
    controller = str(out / "policy.npz") + ("+shield" if settings.shield else "")
    words = ["-s", settings.scenario, "-c", controller, "--suite", settings.suite]
    print(f"The learning curve is {out / 'curve.png'}. To score the policy:")
    print(f"  {command_line(['run', *words])}")
    return 0


def settings_for(args: argparse.Namespace) -> Settings:
    from envs import suites
    from envs.utils import checks

    algorithm = checks.choice("algorithm", args.algorithm, DEFAULT_STEPS)
    if args.cost_limit is not None and algorithm != "ppo-lag":
        raise ValueError(f"--cost-limit is for ppo-lag; {algorithm} ignores violations")
    if args.cost_limit is not None and not 0 < args.cost_limit < 1:
        raise ValueError(f"--cost-limit must be a share above 0 and below 1, not {args.cost_limit:g}")
    if not 0.5 <= args.discount <= 0.99999:
        raise ValueError(f"--discount must be from 0.5 to 0.99999, not {args.discount:g}")
    if args.suite == "paper":
        raise ValueError("the paper suite's starts are for evaluation; --suite starts is it with random ones")
    steps = DEFAULT_STEPS[algorithm] if args.steps is None else args.steps
    return Settings(
        scenario=args.scenario,
        algorithm=algorithm,
        steps=checks.integer("--steps", steps, 1, MAX_STEPS),
        seed=checks.integer("--seed", args.seed, 0, suites.MAX_SEED),
        suite=args.suite,
        shield=args.shield,
        cost_limit=None if args.cost_limit == DEFAULT_COST_LIMIT else args.cost_limit,
        discount=args.discount,
        checkpoints=checks.integer("--checkpoints", args.checkpoints, 1, MAX_CHECKPOINTS),
    )


def _train(trainer: Trainer) -> None:
    from rich.console import Console
    from rich.progress import Progress

    console, total = Console(), trainer.settings.steps
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task("training", total=total, completed=trainer.steps_done)
        while trainer.steps_done < total:
            row = trainer.advance(lambda: progress.update(bar, completed=trainer.steps_done))
            print(_describe(row), flush=True)


def _describe(row: Mapping[str, float]) -> str:
    multiplier = f", multiplier {row['multiplier']:.3g}" if row["multiplier"] else ""
    return (
        f"{row['steps']:,} steps, {row['wall_s']:.0f} s: validation return {row['return']:.4g}, "
        f"cost {row['cost']:.4g}, {row['safe']:.0%} safe{multiplier}"
    )
