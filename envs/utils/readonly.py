"""Objects on which an assignment would change nothing, and which say so."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Generic, TypeVar

from envs.utils import checks

_Value = TypeVar("_Value")


def warn_of_assignment(name: str) -> None:
    """A warning and not an error, so that programs which assign keep running."""
    warnings.warn(
        f"assigning {name} does not change the simulation or what was derived from the scenario. "
        "Make a variant with scenario.replace(keyword=...), and an environment with envs.make(variant)",
        stacklevel=3,
    )


class ReadOnly:
    _settled: frozenset[str] = frozenset()

    def settle(self, *other_names: str) -> None:
        """From now on, the present attributes and `other_names` are not to be assigned."""
        vars(self)["_settled"] = frozenset({*vars(self), *other_names})

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._settled:
            warn_of_assignment(name)
            self._assigned()
        super().__setattr__(name, value)

    def _assigned(self) -> None:
        """Forget whatever the assignment makes stale."""


class UnknownName(KeyError):
    """A KeyError whose argument is a whole message."""


class Parameters(Mapping[str, _Value], Generic[_Value]):
    """Values by name that cannot be changed, and that suggest the nearest name for an unknown one."""

    def __init__(self, values: Mapping[str, _Value]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> _Value:
        if name not in self._values:
            raise UnknownName(
                f"{checks.unknown('parameter', name, self._values)} Declare it in `parameters`."
            )
        return self._values[name]

    def __setitem__(self, name: str, value: object) -> None:
        raise TypeError(f"parameters cannot be assigned. Use scenario.replace(parameters={{{name!r}: ...}})")

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)
