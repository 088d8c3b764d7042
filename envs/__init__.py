"""Safe tracking problems as Gymnasium environments. Importing this package registers their ids."""

from envs import physics, references, wrappers
from envs.definition.parameters import Parameter
from envs.registration import make, register, register_built_in
from envs.robots import from_mujoco
from envs.scenario import Scenario
from envs.symbolic.piecewise import lookup

__all__ = [
    "Parameter",
    "Scenario",
    "from_mujoco",
    "lookup",
    "make",
    "physics",
    "references",
    "register",
    "wrappers",
]

register_built_in()
del register_built_in
