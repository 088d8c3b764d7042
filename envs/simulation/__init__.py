"""The true plant, and its score.

`simulator` runs any `TruePlant`. `period` is what every plant's period has in common: the input's way to it,
and the score. `integrator` is a plant in equations, `sampled` is a black box, and `observers` are what a
controller sees.
"""
