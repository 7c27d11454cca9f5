"""The general linear model (GLM), fitted volume by volume. docs/methods.md gives the formulas.

`analysis` is the entry point. It takes each volume's row from `design`, and fits it by `kalman` or,
for a robust sliding window, by `robust`. `noise` turns either fit into z-scores.
"""
