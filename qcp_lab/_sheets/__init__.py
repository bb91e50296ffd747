"""A sheet of readings: the one to fill in, and the one that was."""
