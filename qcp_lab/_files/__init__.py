"""The files of a lab: tables, scans and time tags."""
