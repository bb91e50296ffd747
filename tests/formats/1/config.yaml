name: sample
protocol: {n: 4, overlap: [0.3, 0.6]}
run: {trials: 200, schedule: batched, seed: 1}
bench: {efficiency: 0.7}
mock: {offsets_deg: {tap: 5}, visibility: 0.98}
calibration: {photons: 2000}
log: {database: log.db}
