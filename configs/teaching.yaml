# yaml-language-server: $schema=schema.json
# A teaching lab's kit: two half-wave plates that you turn by hand, a cube, two detectors and an Altera DE2.
# docs/teaching.md goes through it. Put in your own address, inputs and rates. Without hardware:
#   qcp-lab run configs/teaching.yaml --dry-run
#   qcp-lab emulate configs/teaching.yaml --write emulated.yaml --speed 10
name: teaching
protocol:
  n: 8
  overlap: 0.5
  confirm: 3            # a φ is the verdict only if the next three photons give no 0
run:
  trials: 10000
  schedule: batched     # about a dozen turns in all
bench:
  layout: one-plate
  efficiency: 0.2       # a detector's coincidences over the heralds, with all the light sent to it
  leakage: {transmitted: 1e-3, reflected: 1e-2}
  dark_rate_hz: 500
  window_ns: 8
  herald_rate_hz: 10000
instruments:
  devices:
    first_dial:
      type: qcp_drivers.ManualMount
      init: {resolution_deg: 1}       # the smallest step that you can set
    second_dial:
      type: qcp_drivers.ManualMount
      init: {resolution_deg: 1}
    counter:
      type: qcp_drivers.DE2
      address: ASRL3::INSTR           # COM3; on Linux ASRL/dev/ttyUSB0::INSTR
      init:
        inputs: {herald: A, conclusive: B, inconclusive: "B'"}
        coincidences: {conclusive: 1, inconclusive: 2, multi: 3}   # set the switches to AB, AB' and ABB'
  elements:             # `calibrate` finds the zero
    prepare: {angle: first_dial.angle}
    analyzer: {angle: second_dial.angle}
  detector:
    device: counter
# mock:                 # hide something in the emulators, for `calibrate` to find
#   offsets_deg: {prepare: 12.3, analyzer: 71}
#   # It finds only their difference, modulo 90°. So it reports prepare 0° and analyzer 31.3° (12.3 − 71 + 90).
log:
  database: ../logs/qcp.db
