"""Alignment of anatomy: known truth, and time and error beside SimpleITK and ANTsPy."""
