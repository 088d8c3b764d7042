"""Write a GIF of several controllers side by side."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from benchmark._defaults import RESULTS

_CONTROLLERS = ("sdre", "ssdre", "nmpc", "cbf-qp")
_MAX_CONTROLLERS = 16
_MAX_SECONDS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-s", "--scenario", default="two-robots", help="a name or path/file.py:name (default: %(default)s)")
    add("-c", "--controller", action="append", help=f"may be repeated (default: {', '.join(_CONTROLLERS)})")
    add("--out", type=Path, default=RESULTS, help="a .gif, or a folder for one (default: %(default)s)")
    add("--suite", default="paper", help="default: %(default)s")
    add("--episode", type=int, default=0, metavar="N", help="the episode's number (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    add("--seconds", type=float, default=8.0, help="how long the GIF takes to play the episode (default: 8)")
    add("--width", type=int, default=320, metavar="PIXELS", help="of each panel (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    from benchmark._given import find_builder, find_scenario
    from benchmark._playing.player import play_out
    from controllers import Unsupported
    from controllers.blame import PlantFailed
    from controllers.rollout import Rollout
    from controllers.user_code import describe_error
    from envs.utils import checks
    from leaderboard import trajectories
    from leaderboard.drawing import animation
    from leaderboard.format.files import slug, write_atomically

    texts = list(dict.fromkeys(args.controller or _CONTROLLERS))
    checks.integer("the number of controllers", len(texts), 1, _MAX_CONTROLLERS)
    checks.integer("--width", args.width, 120, 1600)
    if checks.positive("--seconds", args.seconds) > _MAX_SECONDS:
        raise ValueError(f"--seconds must be at most {_MAX_SECONDS}, not {args.seconds:g}")
    if len(texts) * args.width**2 * animation.frame_count(args.seconds) > animation.MAX_PIXELS:
        raise ValueError(
            f"the GIF would have over {animation.MAX_PIXELS:,} pixels: lower --width or --seconds"
        )
    scenario = find_scenario(args.scenario, args.suite)
    out = args.out
    if out.is_dir() or not out.suffix:
        out /= f"{slug(scenario.name)}.gif"
    elif out.suffix.lower() != ".gif":
        raise ValueError(f"--out must be a .gif file or a folder, not {out}")
    builders = {text: find_builder(text) for text in texts}

    takes, errors = [], 0
    for text, build in builders.items():
        rollout = Rollout(scenario, args.seed, args.episode)
        try:
            play_out(rollout, build, text, "")
        except Unsupported as reason:
            print(f"{text} is left out, as it does not support {scenario.name}: {reason}", file=sys.stderr)
        except Exception as error:
            errors += 1
            who = "the plant" if isinstance(error, PlantFailed) else "it"
            print(f"{text} is left out, as {who} failed: {describe_error(error)}", file=sys.stderr)
        else:
            played = rollout.played()
            trajectory = trajectories.build(scenario, played.states, played.inputs, rollout.draw)
            takes.append(animation.Take(text, trajectory, played.metrics))
            if played.solver_failures:
                print(f"{text} fell back on {played.solver_failures} steps", file=sys.stderr)
    if not takes:
        print("No controller ran, so there is no GIF.", file=sys.stderr)
        return 1
    write_atomically(out, animation.gif(takes, seconds=args.seconds, width=args.width, scenario=scenario))
    print(f"Wrote {out}")
    return int(errors > 0)
