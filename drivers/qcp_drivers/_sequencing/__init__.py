"""What the sequencer's gateware, its driver and its emulator agree on. See docs/sequencer.md."""
