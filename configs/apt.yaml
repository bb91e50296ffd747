# yaml-language-server: $schema=schema.json
# Three Thorlabs APT mounts, each on its own port, and an S-Fifteen TDC1. Put in your own addresses.
# Without hardware:
#   qcp-lab run configs/apt.yaml --dry-run
#   qcp-lab emulate configs/apt.yaml --write emulated.yaml --speed 500
name: apt
protocol:
  n: 31
  overlap: 0.5
  guard: 4              # withhold doubtful verdicts
run:
  trials: 10000
  block_trials: 2500    # each block moves the plates about a hundred times
  schedule: batched     # a move takes seconds, so stream would take days
bench:
  layout: two-plate
  zero_port: transmitted   # detector 0 is on the clean port of the last splitter
  efficiency: 0.6
  visibility: 0.99
  leakage: {transmitted: 1e-3, reflected: 1e-2}
  dark_rate_hz: 250
  window_ns: 10         # the TDC1 counts in steps of 2 ns
  herald_rate_hz: 10000
instruments:
  devices:
    prepare:
      type: qcp_drivers.ThorlabsAPT
      address: ASRL3::INSTR           # COM3; on Linux ASRL/dev/ttyUSB0::INSTR
      init: {model: K10CR1, tolerance_deg: 0.1}
    tap:
      type: qcp_drivers.ThorlabsAPT
      address: ASRL4::INSTR
      init: {model: KDC101, speed_deg_s: 20}   # with a PRM1Z8
    analyzer:
      type: qcp_drivers.ThorlabsAPT
      address: ASRL5::INSTR
      init: {model: TDC001, speed_deg_s: 20}   # with a PRM1Z8
    tagger:
      type: qcp_drivers.TDC1
      address: ASRL6::INSTR
      init: {level: TTL}
  elements:             # `calibrate` finds each zero_deg
    prepare: {angle: prepare.angle}
    tap: {angle: tap.angle}
    analyzer: {angle: analyzer.angle}
  detector:             # and each delay
    device: tagger
    channels: {herald: 1, zero: 2, phi: 3, inconclusive: 4}
# mock:                 # hide something in the emulators, for `calibrate` to find
#   offsets_deg: {prepare: 12.3, tap: 100.5, analyzer: 301}
#   delays_ns: {zero: 31, phi: 48, inconclusive: -12}
log:
  database: ../logs/qcp.db
