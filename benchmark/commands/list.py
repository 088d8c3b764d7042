"""List the scenarios, the controllers, the wrappers and the suites."""

from __future__ import annotations

import argparse
import dataclasses


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """There are none."""


def run(args: argparse.Namespace) -> int:
    from controllers.catalogue import CONTROLLER, WRAPPER
    from envs.definition.suite import STRESSES, Stress
    from envs.registration import env_id
    from envs.scenarios import BUILT_IN_NAMES, SCENARIO_GROUPS, in_force
    from envs.suites import EVERY_SUITE, SUITE_GROUPS
    from leaderboard.tables.table import Table
    from leaderboard.tables.terminal import print_table

    scenarios = {
        s.name: f"{env_id(s)}: {s.nx} states, {s.nu} inputs, {len(s.constraint_names)} constraint(s), "
        f"{s.steps:,} steps of {s.dt:.3g}"
        for s in map(in_force, BUILT_IN_NAMES)
    }
    scenarios |= {name: ", ".join(group) for name, group in SCENARIO_GROUPS.items()}
    controllers = CONTROLLER.summaries() | {
        "path/file.py:Class": "your own; package.module:Class works too",
        "path/controller.c": "your own, in C",
        "path/model.zip": "a Stable-Baselines3 model",
        "NAME[key=value,...]": "any of these with parameters",
    }
    wrappers = WRAPPER.summaries() | {"path/file.py:Class": "your own"}
    suites = EVERY_SUITE | {name: ", ".join(group) for name, group in SUITE_GROUPS.items()}
    for name, stress in STRESSES.items():
        own = dataclasses.fields(stress)[len(dataclasses.fields(Stress)) :]
        suites[name] += "".join(f" [{field.name}={str(field.default).lower()}]" for field in own)
    suites |= {
        "NAME[level=2]": "any stress at a multiple of its strength",
        "NAME[told=false]": "any stress, with controllers not told of it",
        "NAME+NAME": "several stresses at once, as in noise+delay[periods=4]",
    }
    sections = {
        "Scenarios (-s)": scenarios | {"path/file.py:name": "your own"},
        "Controllers (-c)": controllers,
        "Wrappers, after a controller and in any order": {
            f"+{name}": text for name, text in wrappers.items()
        },
        "Suites (--suite)": suites,
    }
    for title, entries in sections.items():
        print(title)
        print_table(Table.of(["", ""], entries.items(), words=2), indent=2)
        print()
    return 0
