"""A lab's own analyses. Each runs in a process of its own, so that it can be stopped."""
