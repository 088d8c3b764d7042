"""From Python functions to machine code.

`tracing` gives CasADi expressions, `graphs` inspects them, and `native` runs them, compiled by `llvm`.
`piecewise` builds tables and curves on the constant `arrays` that all of these understand.
"""
