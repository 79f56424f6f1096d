"""New cells, corrected embeddings and stacked samples are compared only by what can be compared."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

from tests.pitfalls.cases import CASES, cases, tissue
from tests.studies import cells, logged, normalised, screen, treated

TYPES = np.repeat([0, 1, 2], [20, 40, 90])


def with_pca(adata, scale=False):
    adata.X = logged(adata.X)
    adata.obsm["X_pca"] = sc.pp.pca(sc.pp.scale(adata.X, copy=True) if scale else adata.X, 15)
    return adata


def with_more_genes(adata):
    extra = np.random.default_rng(0).poisson(5 + 10 * (adata.obs[["type"]].to_numpy() == 0), (adata.n_obs, 500))
    return ad.concat([ad.AnnData(extra.astype("f4"), adata.obs[[]]), adata], axis=1, merge="first")


@pytest.mark.parametrize("solved_form", [lambda x: x, logged, lambda x: logged(x) / np.log(2), normalised])
@pytest.mark.parametrize("new_form", [lambda x: x, lambda x: logged(x, 1e6)])
def test_more_genes_and_another_normalisation_change_no_prediction(solved_form, new_form):
    adata, new = screen(n=120), cells(TYPES, seed=3)
    adata.X = solved_form(adata.X)
    problem, wider = treated(adata), with_more_genes(new)
    new.X, wider.X = solved_form(new.X), new_form(wider.X)
    np.testing.assert_allclose(problem.predict(wider, "drug").X, problem.predict(new, "drug").X, atol=0.02)


def test_fewer_genes_keep_their_scale():
    problem, new = treated(screen()), cells(TYPES, seed=3)
    genes = new.var_names[:100]
    shift = problem.predict(new[:, genes].copy(), "drug", genes).X - problem.predict(new, "drug", genes).X
    assert abs(shift.mean()) < 0.1  # without the missing genes' share, it would be 0.5


@pytest.mark.parametrize("form", ["own", "own, then filtered", "own, wider", "none"])
def test_new_cells_with_a_pca_of_their_own_are_placed_by_their_genes(form):
    adata, new = with_pca(screen()), with_pca(cells(TYPES, seed=3))
    new.obsm["X_pca"] = -sc.pp.pca(new.X, 20 if "wider" in form else 15)
    new = new[5:100].copy() if "filtered" in form else new
    if form == "none":
        del new.obsm["X_pca"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plan = treated(adata, joint_attr="X_pca").place(new, "ctrl", "drug")
    assert any("genes are used instead" in str(found.message) for found in caught) == (form != "none")
    votes = plan.pull(pd.get_dummies(adata.obs["type"][300:]).to_numpy(float))
    np.testing.assert_array_equal(votes.argmax(1), new.obs["type"])


@pytest.mark.parametrize("scale", [False, True])
def test_a_joint_embedding_passes_in_silence(scale):
    both = with_pca(ad.concat([screen(), cells(TYPES, seed=3)], join="outer"), scale)
    adata, new = both[:600].copy(), both[600:].copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert treated(adata, joint_attr="X_pca").place(new, "ctrl", "drug").shape == (150, 300)


def test_a_pca_of_their_own_without_genes_is_warned_of():
    problem, new = treated(with_pca(screen()), joint_attr="X_pca"), with_pca(cells(TYPES, seed=3))
    new.X = None
    with pytest.warns(UserWarning, match="not the embedding that was solved on"):
        problem.place(new, "ctrl", "drug")


def integrated():
    adata = with_pca(screen())
    table, types, conditions = pd.DataFrame(adata.obsm["X_pca"]), *adata.obs[["type", "condition"]].to_numpy().T
    table += table.groupby(types).transform("mean") - table.groupby([types, conditions]).transform("mean")
    adata.obsm["X_pca"] = table.to_numpy()
    return adata


@pytest.mark.parametrize("is_scaled", [False, True])
def test_an_integration_that_removed_the_treatment_is_not_used(is_scaled):
    adata = integrated()
    adata.X = sc.pp.scale(adata.X) if is_scaled else adata.X
    response = treated(adata).responses("drug", "type")["response"]
    assert response[0] > 3 * response[1:].max()


@cases(only=["partition", "mapping", "alignment", "spatiotemporal"])
@pytest.mark.parametrize(("column", "jitter"), [("mouse", 0), ("library_id", 5)])
def test_samples_on_top_of_each_other_are_named(name, column, jitter):
    case, adata = CASES[name], ad.concat([tissue(), tissue()], label=column, index_unique="-")
    adata.obsm["spatial"] += np.random.default_rng(0).normal(0, jitter, (adata.n_obs, 2)).astype("f4")
    with pytest.warns(UserWarning, match=f"samples of .*{column}.* overlap in space"):
        case.prepare(case.objects(adata))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*overlap in space")
        if name in ("partition", "mapping"):
            case.prepare(case.objects(adata), batch_key=column)
        adata.obsm["spatial"][adata.n_obs // 2 :] += 5000
        case.prepare(case.objects(adata))
