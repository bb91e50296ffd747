# yaml-language-server: $schema=schema.json
# The paper's own case on an ideal mock bench. P_s should come out near 0.34767.
#   qcp-lab run configs/demo.yaml
name: demo
protocol:
  n: 31                 # photons in a trial
  overlap: 0.5          # c, the overlap of the states before and after the change
  strategy: optimal
run:
  trials: 10000
  schedule: stream      # one photon at a time, as in the paper
  seed: 1
log:
  database: ../logs/qcp.db
