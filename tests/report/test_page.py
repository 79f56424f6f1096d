"""What a report shows and says for each kind of input."""

import pytest

import lrot_sc as lr
from tests.mapping.test_paired import modalities

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_modalities_lead_with_the_labels_of_whichever_side_has_them(tmp_path):
    first, second = modalities()
    second.obs["cell_line"] = second.obs["kind"]
    page = lr.TranslationProblem(first, second).prepare(n_neighbors=8).solve().report(tmp_path / "a.html").read_text()
    assert page.index("The labels in cell_line") < page.index("median confidence") < page.index("mean colour")
    assert f"We analysed {first.n_obs} and {second.n_obs} cells" in page
    assert "on the geodesic distances within each" in page
    assert "Cells were compared" not in page


def test_a_refined_lineage_names_its_tree_its_solver_and_its_exact_times(tmp_path):
    adata = lr.datasets.simulate_lineage(60)
    adata.obs["day"] = adata.obs["day"].astype(float) + 10.125
    problem = lr.LineageProblem(adata).prepare(time_key="day", tree=adata.uns["tree"]).solve(rank=10, refine=True)
    page = problem.report(tmp_path / "a.html").read_text()
    assert "read from a lineage tree" in page
    assert "to latent states, and refined" in page
    assert "The commonest fates" in page
    assert "<td>10.125</td><td>11.125</td>" in page
    assert "zero_is_uncut" not in page
