"""The true plant: `integrator` builds the kernel of one period, and `simulator` runs and scores it."""
