# yaml-language-server: $schema=schema.json
# The bench of motorised.yaml, with a piezo on one mirror that holds the phase. docs/lock.md goes through it.
#   qcp-lab predict configs/locked.yaml
#   qcp-lab run configs/locked.yaml --dry-run
#   qcp-lab emulate configs/locked.yaml --write emulated.yaml
name: locked
protocol:
  n: 31
  overlap: 0.5
  guard: 4              # withhold doubtful verdicts
run:
  trials: 10000
  schedule: batched     # a move takes 0.2 s or more, so stream would take most of a day
  lock_every_s: 10      # `predict` gives the best interval
bench:
  layout: two-plate
  zero_port: transmitted   # detector 0 is on the clean port of the last splitter
  efficiency: {zero: 0.6, phi: 0.55, inconclusive: 0.62}
  visibility: 0.99
  phase_walk_deg_per_root_s: 1   # how far the phase wanders in a second
  leakage: {transmitted: 1e-3, reflected: 1e-2}
  dark_rate_hz: 250
  window_ns: 10         # the TDC1 counts in steps of 2 ns
  herald_rate_hz: 10000
instruments:
  devices:
    mounts:
      type: qcp_drivers.ElliptecBus
      address: ASRL3::INSTR           # COM3; on Linux ASRL/dev/ttyUSB0::INSTR
      init:
        mounts: {prepare: 0, tap: 1, analyzer: 2}   # bus addresses
    tagger:
      type: qcp_drivers.TDC1
      address: ASRL4::INSTR
      init: {level: TTL}
    piezo:
      type: qcp_drivers.ThorlabsMDT69x
      address: ASRL5::INSTR
      init: {limits_v: [0, 75]}       # the most that your piezo may get
  elements:             # `calibrate` finds each zero_deg
    prepare: {angle: mounts.prepare.angle}
    tap: {angle: mounts.tap.angle}
    analyzer: {angle: mounts.analyzer.angle}
    phase: {voltage: piezo.x, v_pi: 15}   # 15 V move the phase by 180°
  detector:             # and each delay
    device: tagger
    channels: {herald: 1, zero: 2, phi: 3, inconclusive: 4}
log:
  database: ../logs/qcp.db
