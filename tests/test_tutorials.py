"""The tutorials run. As a script, this runs them and keeps their output."""

import os
import sys
import tempfile
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    # The notebooks write their reports into the folder that they run in.
    with tempfile.TemporaryDirectory() as folder:
        nbclient.NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=folder)
    return notebook


def is_result(output):
    """Progress bars and other libraries' warnings are not."""
    return output.get("name") != "stderr" and not any("widget" in kind for kind in output.get("data", {}))


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_is_kept_with_its_figures(path, real_data):
    real_data("151673.h5ad")
    notebook = executed(path)
    assert figures(notebook) == figures(nbformat.read(path, as_version=4)) > 0
    assert "ConvergenceWarning:" not in nbformat.writes(notebook)
    assert path.stat().st_size < 600_000


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # any other backend than the notebook's own would keep no figure
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        notebook = executed(path)
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if "outputs" in cell:
                cell.outputs = list(filter(is_result, cell.outputs))
        nbformat.write(notebook, path)
