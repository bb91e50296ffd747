# yaml-language-server: $schema=schema.json
# A mock bench with everyday parts. Put in your own figures.
#   qcp-lab predict configs/realistic.yaml
#   qcp-lab run configs/realistic.yaml --dry-run
name: realistic
protocol:
  n: 31
  overlap: 0.5
run:
  trials: 10000
  schedule: batched     # minutes on motorised mounts, where stream takes hours
  lost_photon: retry    # post-selection: a herald without a single click is measured again
  seed: 1
bench:                  # what you believe of your optics; the prediction uses this
  layout: two-plate     # or three-plate
  efficiency: {zero: 0.6, phi: 0.55, inconclusive: 0.62}
  visibility: 0.99
  leakage: {transmitted: 1e-3, reflected: 1e-2}
  dark_rate_hz: 250
  window_ns: 2
  herald_rate_hz: 10000
# mock:                 # how the simulated bench differs from that belief; `analyze` should find it
#   offsets_deg: {analyzer: 1.5}
log:
  database: ../logs/qcp.db
