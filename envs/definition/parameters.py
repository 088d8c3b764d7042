"""A plant's named constants, and the ranges in which their true values lie."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from envs.utils import checks
from envs.utils.readonly import Parameters

MAX_PARAMETERS = 1000


@dataclass(frozen=True, init=False)
class Parameter:
    """The value that controllers design for, and its range. An end that is left out is the nominal value."""

    nominal: float
    low: float
    high: float

    def __init__(self, nominal: float, low: float | None = None, high: float | None = None) -> None:
        for name, value in {"nominal": nominal, "low": low, "high": high}.items():
            number = checks.array(f"a parameter's {name} value", nominal if value is None else value)
            if number.ndim:
                raise ValueError(f"a parameter's {name} value must be one number, not {checks.brief(value)}")
            object.__setattr__(self, name, float(number))
        if not self.low <= self.nominal <= self.high:
            raise ValueError(f"{self} must have low <= nominal <= high")

    @property
    def varies(self) -> bool:
        return self.low < self.high

    def narrowed(self, share: float) -> tuple[float, float]:
        """The range, with only this share of each side of the nominal value."""
        low, high = (end + (1 - share) * (self.nominal - end) for end in (self.low, self.high))
        return low, high


def checked_parameters(parameters: Any) -> Parameters[Parameter]:
    if not isinstance(parameters, Mapping) or not all(isinstance(name, str) for name in parameters):
        raise TypeError(
            "parameters must be a dict of name: number or Parameter, such as "
            "{'mass': Parameter(1200, low=1000, high=1500)}"
        )
    checks.integer("the number of parameters", len(parameters), 0, MAX_PARAMETERS)
    result = {}
    for name, value in parameters.items():
        try:
            result[name] = value if isinstance(value, Parameter) else Parameter(value)
        except ValueError:
            raise ValueError(
                f"parameter {name!r} must be a finite number or a Parameter, not {checks.brief(value)}"
            ) from None
    return Parameters(result)
