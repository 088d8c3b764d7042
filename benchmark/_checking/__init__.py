"""Checking claims: a controller's `contract`, and stored rows by `rerun` and `verification`."""
