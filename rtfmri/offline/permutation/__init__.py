"""After the run: the permutation test, and the detectors that it can use."""
