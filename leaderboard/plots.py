"""Paths on your own Matplotlib axes."""

from leaderboard.drawing.plots import draw_paths, draw_scene, house_style, styles

__all__ = ["draw_paths", "draw_scene", "house_style", "styles"]
