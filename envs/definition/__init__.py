"""The parts of a `Scenario`, each of which checks its own keywords and derives their defaults."""
