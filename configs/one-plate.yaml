# yaml-language-server: $schema=schema.json
# Two half-wave plates, a cube and two detectors, on the mock. Put in your own figures.
#   qcp-lab predict configs/one-plate.yaml
#   qcp-lab run configs/one-plate.yaml
name: one-plate
protocol:
  n: 31
  overlap: 0.5
  guard: 4              # withhold a verdict that rests on a 0 after four outcomes I or more
  confirm: 4            # a φ is the verdict only if the next four photons give no 0
run:
  trials: 10000
  schedule: batched
  seed: 1
bench:
  layout: one-plate     # no interferometer; its strategy is `projective`
  efficiency: {conclusive: 0.6, inconclusive: 0.55}
  leakage: {transmitted: 1e-3, reflected: 1e-2}   # a crystal polarizer behind the cube gives 1e-5
  herald_rate_hz: 10000
log:
  database: ../logs/qcp.db
