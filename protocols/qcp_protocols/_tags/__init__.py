"""Time tags as arrays: shared by the live detector and by the analysis of files."""
