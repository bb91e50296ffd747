"""Measuring the bench, and the files that hold the result."""
