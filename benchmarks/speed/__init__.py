"""Speed beside the peers. Each takes its turn on the same data, and so meets the same load."""
