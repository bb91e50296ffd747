# yaml-language-server: $schema=schema.json
# A laser, two half-wave plates, a cube and one power meter. No instrument is connected: you fill in a sheet.
#   qcp-lab angles configs/power-meter.yaml --worksheet sheet.csv
#   qcp-lab analyze sheet.csv --config configs/power-meter.yaml --figures figures --report report.html
name: power-meter
protocol:
  n: [4, 8, 16, 31]
  overlap: 0.5
bench:
  layout: one-plate
analysis:
  readings: power       # or counts, from a counter or a kit's own software
  dial_deg: 1           # the smallest step that you can set
