"""Pictures of scenarios. Matplotlib is loaded only when something is drawn."""

from envs.rendering.renderer import Renderer

__all__ = ["Renderer"]
