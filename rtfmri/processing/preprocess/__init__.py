"""From a volume as received to realigned, masked and smoothed values."""
