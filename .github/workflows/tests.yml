name: tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        # The oldest that pyproject.toml allows, and the newest that has been released.
        python: ["3.11", "3.x"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install --editable ".[test]"
      - run: qcp-lab run configs/demo.yaml --db logs/demo.db
      - run: python -m pytest -q -rs -n auto --dist worksteal
        env:
          # With CI set, a test fails where a browser, Icarus Verilog or LaTeX is missing. Here it is to skip.
          CI: ""
