"""Taking data: the two loops, the bench that they drive, and the run around them."""
