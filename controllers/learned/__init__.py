"""Learned policies as controllers: the shipped ones, and users' files."""

from controllers.learned.loading import from_file, ppo, ppo_lag

__all__ = ["from_file", "ppo", "ppo_lag"]
