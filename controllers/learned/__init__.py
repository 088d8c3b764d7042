"""Learned policies as controllers: the shipped ones, users' files and functions, and corrections."""

from controllers.learned.loading import from_file, ppo, ppo_lag
from controllers.learned.policy import Policy
from controllers.learned.residual import Residual

__all__ = ["Policy", "Residual", "from_file", "ppo", "ppo_lag"]
