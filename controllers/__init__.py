"""Tracking controllers behind one interface. Importing this package loads no solver."""

from controllers.base import Controller, Range, Unsupported
from controllers.learned import Policy
from controllers.registry import make
from controllers.wrapper import Wrapper

__all__ = ["Controller", "Policy", "Range", "Unsupported", "Wrapper", "make"]
