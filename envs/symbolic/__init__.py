"""From Python functions to machine code: `tracing` gives CasADi expressions, and `native` compiles them."""
