"""The general linear model, fitted volume by volume. docs/methods.md gives the formulas."""
