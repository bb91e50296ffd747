# yaml-language-server: $schema=schema.json
# A paper's evidence: feed-forward against the best control, on the mock. docs/advantage.md goes through it.
#   qcp-lab run configs/advantage.yaml
#   qcp-lab analyze logs/advantage.db --figures figures --table table.tex --methods methods.tex
name: advantage
protocol:
  n: [8, 16, 31]
  overlap: [0.3, 0.45, 0.6]
  feed_forward: [true, false]
  tune: true            # each run, and each control, gets its best guard, confirmation and tilt
run:
  trials: 240000        # `predict` gives 72,000 for an even chance of 5σ in the closest pair
  round_trials: 6000    # the 18 runs take turns, so a drift falls on all alike
  measure_overlap: true
  schedule: batched
  seed: 1
bench:
  zero_port: transmitted
  efficiency: {zero: 0.6, phi: 0.55, inconclusive: 0.62}
  efficiency_error: 0.005
  visibility: 0.995
  leakage: {transmitted: 1e-3, reflected: 1e-2}
log:
  database: ../logs/advantage.db
