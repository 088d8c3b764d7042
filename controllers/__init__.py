"""Tracking controllers behind one interface. Importing this package loads no solver."""

from controllers.base import Controller, Range, Unsupported
from controllers.registry import make

__all__ = ["Controller", "Range", "Unsupported", "make"]
