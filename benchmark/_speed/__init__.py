"""The `speed` command: `measure` times us, `peers` builds the rivals, and `report` sets the tables."""
