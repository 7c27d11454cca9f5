"""Training a classifier: paradigms, fitting, cross-validation and the report."""
