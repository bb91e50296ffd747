"""From any file of photons to results."""
