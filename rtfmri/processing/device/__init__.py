"""Where to compute: choosing the CPU or the GPU, testing it, and changing over if it fails."""
