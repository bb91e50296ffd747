"""The app: one page, from an empty folder to the result."""
