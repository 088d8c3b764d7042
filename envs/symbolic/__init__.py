"""From Python functions to machine code.

`tracing` gives CasADi expressions, `graphs` inspects them, and `native` runs them, compiled by `llvm`.
`lanes` runs a recurrence for many samples at once, with the functions of `elementary`.
`piecewise` builds tables and curves on the constant `arrays` that all of these understand.
`slopes` keeps derivatives finite at kinks.
"""
