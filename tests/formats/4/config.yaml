name: sample
protocol: {n: 4, overlap: [0.3, 0.6], guard: 1}
run: {trials: 200, schedule: batched, seed: 1, balance_detectors: true}
bench: {efficiency: {zero: 0.7, phi: 0.5, inconclusive: 0.6}, zero_port: transmitted}
mock: {offsets_deg: {tap: 5}, visibility: 0.98}
calibration: {photons: 2000}
log: {database: log.db}
