"""How fast the makers' mounts are, for the drivers, their emulators and a dry run's clock."""

from qcp_protocols.optics import Motion

# Fitted to a published log of an ELL14 (0.2 to 0.34 s for up to 45°) and to its rated speed.
ELL14_MOTION = Motion(move_s=0.2, speed_per_s=430.0, tolerance=0.01)
PIEZO_MOTION = Motion(move_s=0.005, tolerance=1e-4)
# A guess at a person who reads the request, turns the dial and presses Enter.
BY_HAND_MOTION = Motion(move_s=10.0, tolerance=1e-4)
# The speeds that our drivers set, and the pauses that they keep. The PR50CC's acceleration is a guess.
APT_MOTION = Motion(move_s=0.03, speed_per_s=10.0, acceleration=10.0, approach=1.0, tolerance=0.01)
SMC100_PAUSE_S = 0.1
SMC100_MOTION = Motion(move_s=0.05, speed_per_s=20.0, acceleration=80.0, approach=1.0, tolerance=0.01)
