"""From a formula and a table to X, y and the offset.

`syntax` parses a formula into terms, and `expressions` the code within each. `encoder` learns
levels and knots from the first table, and builds X by `evaluation`, with R's `transforms` and
`operators`. `factors` examines what a factor computes. `variables` builds X again at other values,
for effects.
"""
