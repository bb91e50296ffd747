"""Draws the manual's figures, from the commands that it gives: python docs/draw.py"""

import tempfile
from pathlib import Path

import qcp_lab

DOCS = Path(__file__).parent
CONFIGS = DOCS.parent / "configs"

with tempfile.TemporaryDirectory() as folder:
    sweep = qcp_lab.run(CONFIGS / "paper-figure-1.yaml", database=Path(folder) / "sweep.db")
    qcp_lab.figures(sweep)["success"].savefig(DOCS / "figure-1.png", dpi=200)
    evidence = qcp_lab.figures(qcp_lab.run(CONFIGS / "advantage.yaml", database=Path(folder) / "advantage.db"))
    evidence["bound"].savefig(DOCS / "advantage.png", dpi=200)
