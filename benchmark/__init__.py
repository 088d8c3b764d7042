"""Running episodes, training, tuning and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from benchmark._falsifying.finding import falsify
    from benchmark._fitting.fitting import fit
    from benchmark._logs.filing import score
    from benchmark._playing.player import Episode, play
    from benchmark._running.job import run
    from benchmark._search.optimum import optimum
    from benchmark._search.tuning import tune
    from benchmark.training.launch import train

__all__ = ["Episode", "falsify", "fit", "optimum", "play", "run", "score", "train", "tune"]

_HOMES = {
    "Episode": "_playing.player",
    "falsify": "_falsifying.finding",
    "fit": "_fitting.fitting",
    "optimum": "_search.optimum",
    "play": "_playing.player",
    "run": "_running.job",
    "score": "_logs.filing",
    "train": "training.launch",
    "tune": "_search.tuning",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `--help` and worker processes do not wait for pandas.
    if name not in _HOMES:
        raise AttributeError(f"module 'benchmark' has no attribute {name!r}")
    from benchmark._running.fingerprints.shadowing import find_shadow

    if problem := find_shadow():
        raise ImportError(problem)
    return getattr(importlib.import_module(f"benchmark.{_HOMES[name]}"), name)
