"""The five papers' experiments, with one module for each paper. docs/papers.md has the results.

    python -m benchmarks.papers [NAME ...] [--device cuda]

Where an experiment is smaller than the paper's, its keyword arguments give the size.
"""

from pathlib import Path

FIGURES = Path(__file__).parents[2] / "docs" / "figures"
