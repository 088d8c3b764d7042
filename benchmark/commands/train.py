"""Train a policy with PPO, PPO-Lagrangian or SAC (needs the rl extra)."""

import argparse

from benchmark.training.settings import DEFAULT_ALGORITHM, DEFAULT_COST_LIMIT, DEFAULT_STEPS, Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, names = parser.add_argument, ", ".join(DEFAULT_STEPS)
    steps = ", ".join(f"{count:,} for {name}" for name, count in DEFAULT_STEPS.items())
    add("-s", "--scenario", required=True, help="a built-in scenario, or path/file.py:name")
    add("-a", "--algorithm", default=DEFAULT_ALGORITHM, help=f"one of {names} (default: %(default)s)")
    add("--steps", type=float, help=f"periods in all, such as 2e6 (default: {steps})")
    add("--seed", type=int, default=Settings.seed, help="default: %(default)s")
    add(
        "--suite",
        action="append",
        help=f"the suite to train and validate in; several share the copies (default: {Settings.suite})",
    )
    add("--action-repeat", type=int, default=1, metavar="N", help="decide every N periods (default: 1)")
    add("--history", type=int, default=1, metavar="K", help="observe the last K decisions (default: 1)")
    add("--base", metavar="TEXT", help="learn a correction to this controller")
    add("--episode-steps", type=int, metavar="N", help="periods in an episode (default: 3 / (1 - discount))")
    add("--shield", action="store_true", help="train and validate behind the safety filter")
    add(
        "--cost-limit",
        type=float,
        metavar="SHARE",
        help=f"for ppo-lag, the share of periods that may have a violation (default: {DEFAULT_COST_LIMIT:g})",
    )
    add(
        "--first-cost-limit",
        type=float,
        metavar="SHARE",
        help="for ppo-lag, a looser limit to begin with, under which it learns to track sooner",
    )
    add(
        "--end-on-violation",
        action="store_true",
        help="for ppo-lag, a violation ends the episode, and costs the same however brief it is",
    )
    add("--discount", type=float, default=Settings.discount, help="per period (default: %(default)s)")
    add(
        "--checkpoints",
        type=int,
        default=Settings.checkpoints,
        metavar="N",
        help="how many times to validate and save (default: %(default)s)",
    )
    add("--out", metavar="DIR", help="default: runs/SCENARIO-ALGORITHM-SEED")
    add("--resume", action="store_true", help="carry on from the checkpoint in DIR")


def run(args: argparse.Namespace) -> int:
    from benchmark.training.launch import train

    train(**vars(args))
    return 0
