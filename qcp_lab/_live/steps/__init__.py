"""The steps. Each `build`s its part of the page, and calls what its command calls."""
