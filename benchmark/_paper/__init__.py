"""Batmani and Omidi's results beside ours: `claims` holds what they report, and `figures` our plots."""
