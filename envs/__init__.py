"""Safe tracking problems as Gymnasium environments. Importing this package registers their ids."""

from envs import wrappers
from envs.registration import make, register, register_built_in
from envs.scenario import Scenario

__all__ = ["Scenario", "make", "register", "wrappers"]

register_built_in()
del register_built_in
