"""Runs studies/convergence.py, with the same options."""

import runpy
import sys
from pathlib import Path

studies = Path(__file__).parent / "studies"
sys.path.insert(0, str(studies))
runpy.run_path(str(studies / "convergence.py"), run_name="__main__")
