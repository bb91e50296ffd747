# yaml-language-server: $schema=schema.json
# An attenuated laser, with no herald: two half-wave plates that you turn by hand, a cube, two detectors and a DE2.
# The result is post-selected, and not from single photons. Put in your own address, inputs and rates. Without hardware:
#   qcp-lab predict configs/laser.yaml     # says how bright the laser should be
#   qcp-lab run configs/laser.yaml --dry-run
#   qcp-lab emulate configs/laser.yaml --write emulated.yaml --speed 10
name: laser
protocol:
  n: 8
  overlap: 0.5
  confirm: 3            # a φ is the verdict only if the next three photons give no 0
run:
  trials: 10000
  schedule: batched     # about a dozen turns in all
bench:
  layout: one-plate
  heralded: false
  herald_rate_hz: 500000   # with no efficiency given: the better detector's clicks a second, with all the light
  leakage: {transmitted: 1e-3, reflected: 1e-2}
  dark_rate_hz: 250     # each detector's clicks a second with the laser blocked; `calibrate` cannot find this
  dead_time_ns: 25      # from the detectors' data sheet
instruments:
  devices:
    first_dial:
      type: qcp_drivers.ManualMount
      init: {resolution_deg: 1}       # the smallest step that you can set
    second_dial:
      type: qcp_drivers.ManualMount
      init: {resolution_deg: 1}
    counter:
      type: qcp_drivers.DE2           # or qcp_drivers.TDC1, with init: {singles: {conclusive: 1, inconclusive: 2}}
      address: ASRL3::INSTR           # COM3; on Linux ASRL/dev/ttyUSB0::INSTR
      init:
        inputs: {conclusive: A, inconclusive: B}   # no herald, so the board's switches do not matter
  elements:             # `calibrate` finds the zero
    prepare: {angle: first_dial.angle}
    analyzer: {angle: second_dial.angle}
  detector:
    device: counter
log:
  database: ../logs/qcp.db
