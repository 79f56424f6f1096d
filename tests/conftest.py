import os
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, Phase, settings

import lrot_sc as lr

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

lr.settings.progress = False

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture(autouse=True)
def fresh_settings():
    lr.settings.progress, lr.settings.max_memory, lr.settings.device = False, None, "auto"
    lr.settings.n_threads = None
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def real_data():
    """Find a file of real data: in the folder LROT_SC_DATA, or beside it for those that no loader serves."""

    def find(name):
        folder = os.environ.get("LROT_SC_DATA")
        for path in [Path(folder) / name, Path(folder).parent / name] if folder else []:
            if path.exists():
                return path
        pytest.skip(f"{name} is not in LROT_SC_DATA")

    return find
