"""From Python functions to machine code.

`tracing` gives CasADi expressions, `graphs` inspects them, and `native` runs them, through the `compiler` and
its `llvm` instructions. `slopes` keeps derivatives finite at kinks, and `jacobians` compiles large ones.
`piecewise` builds tables and curves on the constant `arrays` that all of these understand.
"""
