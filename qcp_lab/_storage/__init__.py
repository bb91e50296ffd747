"""The log: QCoDeS datasets, written through QCoDeS and read without it."""
