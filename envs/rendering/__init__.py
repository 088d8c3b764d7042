"""Pictures of scenarios. Matplotlib is loaded only when something is drawn."""
