import subprocess
import sys

import pytest

import lrot_sc as lr
from lrot_sc._core.memory import budget


def test_import_is_light():
    code = "import sys, lrot_sc; print(*{'scanpy', 'squidpy', 'matplotlib', 'numba', 'sklearn'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip() == ""


@pytest.mark.parametrize(("setting", "expected"), [(1000, 1000), ("2GB", 2 * 10**9), ("1.5 MiB", 1.5 * 2**20)])
def test_max_memory_is_read(setting, expected):
    lr.settings.max_memory = setting
    assert budget() == expected


@pytest.mark.parametrize("setting", ["lots", 0, -5])
def test_bad_max_memory_is_refused(setting):
    with pytest.raises(ValueError, match="max_memory"):
        lr.settings.max_memory = setting
