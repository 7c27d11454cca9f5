"""What comes in: the scanner's files, and the study that the lab has set up."""
