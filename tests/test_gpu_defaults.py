import pytest

from benchmarks.defaults import PREPARED
from benchmarks.gpu_check import TOLERANCE, compare


@pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")
@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("name", PREPARED)
def test_a_default_gives_the_cpus_answer_on_a_simulated_gpu(name, device):
    assert compare(name, 300, device, is_simulated=True)[0] < TOLERANCE
