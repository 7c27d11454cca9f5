"""From realigned volumes to feedback signals. docs/feedback.md gives the formulas."""
