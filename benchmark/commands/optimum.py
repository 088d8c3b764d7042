"""Find the best known J_e of each published start, by offline optimisation with full preview."""

from __future__ import annotations

import argparse
import io
import json
import math
from pathlib import Path
from typing import Any

from benchmark.commands._shared import add_scenario_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scenario_argument(parser)
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="where the tables will find it (default: results)"
    )


def run(args: argparse.Namespace) -> int:
    from benchmark._search.optimum import Optimiser
    from benchmark.scenario_text import load_scenario
    from envs.scenarios import NAMES
    from leaderboard import best_known

    scenarios = [load_scenario(text, "paper") for text in args.scenario or NAMES]
    best_known.read(args.out)
    args.out.mkdir(parents=True, exist_ok=True)
    missing = False
    for scenario in scenarios:
        optimiser, found = Optimiser(scenario), []
        for episode in range(len(scenario.starts)):
            print(f"{scenario.name}, start {episode}", flush=True)
            attempts = optimiser.attempts(episode, lambda note: print(f"  from {note}", flush=True))
            safe = [attempt for attempt in attempts if attempt.J_e < math.inf]
            found.append(best := min(safe, key=lambda attempt: attempt.J_e, default=None))
            print(f"  best known J_e: {best.J_e:.4g}" if best else "  no safe run was found")
            missing |= best is None
        _save(args.out, scenario, found)
    print(f"These are the best known values, not proven bounds. Saved in {args.out / best_known.FILE}")
    return int(missing)


def _save(folder: Path, scenario: Any, found: list[Any]) -> None:
    """The values, and the inputs that reach them."""
    import numpy as np
    from filelock import FileLock

    from benchmark._running.sources import row_name
    from envs.registration import env_id
    from leaderboard import best_known
    from leaderboard.files import slug, write_atomically
    from leaderboard.results import read_json

    name, file = row_name(scenario), folder / best_known.FILE
    inputs: dict[str, Any] = {f"start{i}": best.played.inputs for i, best in enumerate(found) if best}
    archive, archive_name = io.BytesIO(), f"best_known/{slug(name)}.npz"
    np.savez_compressed(archive, **inputs)
    entry = {
        "env_id": env_id(scenario),
        "J_e": [best.J_e if best else None for best in found],
        "inputs": archive_name,
    }
    with FileLock(folder / ".lock"):
        others = read_json(file, best_known.FORMAT_VERSION)["scenarios"] if file.exists() else {}
        write_atomically(folder / archive_name, archive.getvalue())
        record = {"format": best_known.FORMAT_VERSION, "scenarios": others | {name: entry}}
        write_atomically(file, json.dumps(record, indent=2) + "\n")
