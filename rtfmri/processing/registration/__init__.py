"""From the MNI template through a person's T1 image to their EPI. It takes and gives arrays."""
