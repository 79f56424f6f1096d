import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import lrot_sc as lr
from lrot_sc._utils.memory import budget


def test_import_is_light():
    heavy = {"scanpy", "squidpy", "matplotlib", "numba", "sklearn", "distributed"}
    code = f"import sys, lrot_sc; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


@pytest.mark.parametrize(("setting", "expected"), [(1000, 1000), ("2GB", 2 * 10**9), ("1.5 MiB", 1.5 * 2**20)])
def test_max_memory_is_read(setting, expected):
    lr.settings.max_memory = setting
    assert budget() == expected


@pytest.mark.parametrize("setting", ["lots", 0, -5])
def test_bad_max_memory_is_refused(setting):
    with pytest.raises(ValueError, match="max_memory"):
        lr.settings.max_memory = setting


def test_a_missing_dask_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"\[dask\]"):
        lr.solve(lr.costs.dense([[0.0, 1], [1, 0]]), client=object())


def test_an_extra_that_fails_to_import_is_not_called_missing(monkeypatch, tmp_path):
    (tmp_path / "distributed.py").write_text("import a_module_that_is_gone")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "distributed", raising=False)
    with pytest.raises(ImportError, match="No module named 'a_module_that_is_gone'"):
        lr.solve(lr.costs.dense([[0.0, 1], [1, 0]]), client=object())


def test_the_oldest_versions_tested_are_the_lower_bounds():
    root = Path(__file__).parents[1]
    bounds = tomllib.loads((root / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = [line for line in (root / "constraints-oldest.txt").read_text().splitlines() if not line.startswith("#")]
    assert pins == [bound.replace(">=", "==") for bound in bounds]
