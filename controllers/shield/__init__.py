"""A minimal-change safety filter, around a controller or around an environment. See docs/shield.md."""

from controllers.shield.controller import Shielded, ShieldWrapper

__all__ = ["ShieldWrapper", "Shielded"]
