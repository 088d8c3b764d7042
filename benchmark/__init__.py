"""Running episodes, training, tuning and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from benchmark._running.job import run

__all__ = ["run"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `--help` and worker processes do not wait for pandas.
    if name != "run":
        raise AttributeError(f"module 'benchmark' has no attribute {name!r}")
    from benchmark._running.shadowing import find_shadow

    if problem := find_shadow():
        raise ImportError(problem)
    from benchmark._running.job import run

    return run
