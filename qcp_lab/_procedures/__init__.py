"""Procedures on a bench: align, check, survey and calibrate."""
