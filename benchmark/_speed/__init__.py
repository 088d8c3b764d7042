"""The `speed` command: `report` sets the tables, the `peer` modules build rivals, and the rest measure."""
