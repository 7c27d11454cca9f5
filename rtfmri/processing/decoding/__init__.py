"""Classifying each volume with a trained model. Training is in the package `calibration`."""
