# yaml-language-server: $schema=schema.json
# Fig. 1 of the paper: P_s against the overlap, beside the global bound, on an ideal mock bench.
#   qcp-lab run configs/paper-figure-1.yaml
#   qcp-lab analyze logs/figure-1.db --report figure-1.html --figures figures
name: paper-figure-1
protocol:
  n: 31
  overlap: [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5,
            0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1]
run:
  trials: 10000
  schedule: batched
  change_point: balanced   # each position equally often
  seed: 1
log:
  database: ../logs/figure-1.db
