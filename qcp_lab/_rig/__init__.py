"""From a setup to a connected, mock or emulated bench, and its safe release."""
