"""Try a controller against the contract, and say what to fix."""

from __future__ import annotations

import argparse

from benchmark._shell import printable
from benchmark.commands import _shared

_LOST = {
    "timeout": "Look for a loop that never ends, or raise --timeout",
    "crashed": "A controller must not end its process",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("controller", metavar="CONTROLLER", help="as -c takes it, such as path/mine.py:Mine")
    _shared.add_scenario_argument(parser)
    parser.add_argument("--suite", default="paper", metavar="TEXT", help="the suite (default: paper)")
    parser.add_argument(
        "--timeout",
        type=float,
        default=120.0,
        metavar="SECONDS",
        help="the time allowed for the three episodes on each scenario (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    from benchmark._checking.contract import PLANT_FAILED, Finding, examine
    from benchmark._running.job import Machines
    from benchmark._running.planning.sources import controller_sources, scenario_sources
    from benchmark._running.workers.pool import Pool, make_ready
    from benchmark._running.workers.tasks import Task
    from benchmark._running.workers.watching import PlantLost, call_watched
    from benchmark._running.workers.worker import Lost, Worker
    from envs.scenarios import NAMES
    from envs.suites import Suite

    timeout = Machines.checked(1, args.timeout, None).timeout
    suite = str(Suite.parse(args.suite))

    def attempt(worker: Worker, task: Task) -> list[Finding]:
        try:
            make_ready(worker, task, timeout)
            return call_watched(worker, timeout, examine, task)
        except PlantLost as lost:
            return [Finding(PLANT_FAILED, str(lost))]
        except Lost as lost:
            return [Finding("FAIL", f"{lost}. {_LOST[lost.status]}")]

    levels = set()
    with Pool(1) as pool:
        scenarios = scenario_sources(pool, args.scenario or NAMES, timeout, [suite])
        (controller,) = controller_sources(pool, args.controller, scenarios, [suite], timeout)
        for scenario in scenarios:
            print(scenario.name, flush=True)
            for finding in pool.submit(attempt, Task(scenario, controller, suite, 0, 0)).result():
                print(printable(f"  {finding.level:4}  {finding.text}"), flush=True)
                levels.add(finding.level)
    if levels == {"skip"}:
        print("Nothing was checked, because it declines every scenario. Name one that it takes with -s.")
        return 1
    if PLANT_FAILED in levels and "FAIL" not in levels:
        print(printable(f"{controller.name} could not be checked where the plant failed. Mend the truth."))
        return 1
    verdict = "breaks the contract: fix what is marked FAIL" if "FAIL" in levels else "keeps the contract"
    print(printable(f"{controller.name} {verdict}."))
    return 1 if "FAIL" in levels else 0
