"""What the methods work out from a scenario's model. `analysis.Plant` holds the parts together."""
