"""Every class reads counts, corrected counts, normalised and logged values as what they are."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.io.values import read_kind
from tests.helpers import distance, through_file
from tests.pitfalls.cases import CASES, cases, clean_plan, tissue
from tests.studies import cells, logged, normalised, screen, treated

pytestmark = pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")


def corrected(counts, seed=0):
    return counts * np.random.default_rng(seed).uniform(0.9, 1, counts.shape).astype("f4")


FORMS = {
    "counts": ("counts", lambda x: x),
    "corrected": ("counts", corrected),
    "per million": ("normalized", lambda x: normalised(x, 1e6)),
    "normalised, some genes": ("normalized", lambda x: normalised(x)[:, ::2]),
    "log counts": ("log_counts", np.log1p),
    "logged": ("log_normalized", logged),
    "logged, rounded": ("log_normalized", lambda x: logged(x).round(4)),
    "logged to base 2": ("log_normalized", lambda x: logged(x) / np.log(2)),
    "logged, some genes": ("log_normalized", lambda x: logged(x)[:, ::2]),
    "corrected and logged": ("log_normalized", lambda x: logged(corrected(x))),
    "corrected, logged, some genes": ("log_normalized", lambda x: logged(corrected(x))[:, ::2]),
    "counts beside logs": ("mixed", lambda x: np.r_[x[:100], logged(x[100:])]),
    "logged at two totals": ("mixed", lambda x: np.r_[logged(x[:100], 1e3), logged(x[100:])]),
    "scaled": ("other", lambda x: logged(x) - logged(x).mean(0)),
    "binary": ("other", lambda x: x > 0),
}


@pytest.mark.filterwarnings("ignore:.*behave like counts")
@pytest.mark.parametrize("form", FORMS)
@given(depth=st.sampled_from([30, 100, 400, 1500]), seed=st.integers(0, 99))
def test_the_rule_names_each_form(form, depth, seed):
    kind, transform = FORMS[form]
    assert read_kind(transform(cells(np.arange(200) % 3, depth, seed).X), None, "X").kind == kind


@pytest.mark.parametrize(
    ("name", "kind"),
    [("time_bargaje", "other"), ("batch_pancreas", "counts"), ("mix_abis", "counts"), ("space_merfish", "counts")],
)
def test_the_rule_on_real_values_that_are_not_whole(real_data, name, kind):
    assert read_kind(ad.read_h5ad(real_data(f"panel/{name}.h5ad")).X, None, "X").kind == kind


@cases()
@pytest.mark.parametrize("form", ["corrected", "log counts", "normalized"])
def test_each_form_gives_the_plan_of_the_counts_and_is_shown(name, form, tmp_path):
    case, adata = CASES[name], tissue()
    median = np.median(adata.X.sum(1))
    adata.X = {"corrected": adata.X * 0.97, "log counts": np.log1p(adata.X), "normalized": normalised(adata.X, median)}[
        form
    ]
    objects = case.objects(adata)
    # On so few cells, two smoothings of a mapping predict equally well, and rounding would choose between them.
    # Likewise between two local optima of an alignment's FGW, so its cost is linear here.
    options = {"mapping": {"method": lr.methods.Mixture(smoothing=0.15)}, "alignment": {"alpha": 0}}.get(name, {})
    problem = case.solve(case.prepare(objects, "X"), **options)
    expected = case.plan(case.run(tissue(), options, features="X")) if options else clean_plan(name, "X")
    assert distance(case.plan(problem), expected) < 0.05
    again = case.kind.from_adata(*(through_file(own, tmp_path) for own in objects))
    assert again.summary()["values"][0] == {"corrected": "counts"}.get(form, form.replace(" ", "_"))


@cases()
def test_the_argument_overrules_the_rule(name):
    case, adata = CASES[name], tissue()
    assert case.prepare(case.objects(adata), "X", values="other").summary()["values"][0] == "other"
    with pytest.raises(ValueError, match="`values` must be one of"):
        case.prepare(case.objects(adata), "X", values="tpm")
    adata.X -= 9
    with pytest.raises(ValueError, match="negative values"):
        case.prepare(case.objects(adata), "X", values="counts")


def test_two_objects_each_get_their_own_reading():
    source, target = CASES["mapping"].objects(tissue())
    expected = lr.MappingProblem(source.copy(), target.copy()).prepare().solve().coupling
    target.X = logged(target.X, 1e6)
    problem = lr.MappingProblem(source, target).prepare(values=("counts", None)).solve()
    assert problem.summary()["values"][0] == "counts / log_normalized"
    assert distance(problem.coupling, expected) < 1e-3


@pytest.mark.filterwarnings("ignore:.*(behave like counts|brought onto one scale)")
@pytest.mark.parametrize("depth", [40, 1500])
@pytest.mark.parametrize("form", ["corrected", "log counts", "logged at two totals", "counts beside logs"])
def test_depth_is_no_effect_of_a_treatment(form, depth):
    adata = screen(fold=1, n=100, depths=(depth, 2 * depth))
    expected = treated(adata.copy()).effects("drug").X.mean()
    adata.X = FORMS[form][1](adata.X)
    assert abs(treated(adata).effects("drug").X.mean() - expected) < 0.01


def test_analyses_follow_the_argument():
    adata = screen(fold=1, n=100, depths=(1000, 2000))
    # The treated cells have five counts a gene more.
    assert treated(adata, values="other").effects("drug").X.mean() > 2.5
    assert abs(treated(adata).effects("drug").X.mean()) < 0.05


def test_a_statement_that_the_numbers_disprove_is_warned_of():
    adata = screen(n=30)
    adata.X = logged(adata.X)
    with pytest.warns(UserWarning, match="values='counts'.*exactly 'log_normalized'"):
        treated(adata, values="counts")


# Outer joins


def outer_join(sparse, names=None):
    """The drug does nothing. Its cells lack the first 60 genes."""
    adata = screen(fold=1)
    adata.X = sp.csr_matrix(adata.X) if sparse else adata.X
    parts = adata[:300].copy(), adata[300:, 60:].copy()
    if names is not None:
        parts[1].var_names = names
    joined = ad.concat(parts, join="outer")
    return joined[:, adata.var_names] if names is None else joined, adata[:, 60:].copy()


@pytest.mark.parametrize("sparse", [True, False])
def test_a_gene_that_a_group_never_measured_is_no_zero(sparse):
    joined, shared = outer_join(sparse)
    with pytest.warns(UserWarning, match="60 of 200 genes.*outer join"):
        problem = treated(joined.copy())
    expected = treated(shared)
    assert distance(problem["ctrl", "drug"], expected["ctrl", "drug"]) < 0.02
    with pytest.warns(UserWarning, match="outer join"):
        effects = problem.effects("drug").X
    assert np.isnan(effects[:, :60]).all()
    np.testing.assert_allclose(effects[:, 60:].mean(0), expected.effects("drug").X.mean(0), atol=0.01)
    assert np.isnan(problem.transfer_expression("drug", "ctrl").X[:, :60]).all()
    assert problem.transfer_expression("ctrl", "drug").X[:, :60].mean() > 1


def test_a_pca_of_an_outer_join_gives_way_to_the_shared_genes():
    from sklearn.decomposition import PCA

    joined, shared = outer_join(sparse=True)
    joined = joined.copy()
    joined.obsm["X_pca"] = PCA(10).fit_transform(logged(joined.X.toarray()))
    with pytest.warns(UserWarning, match="outer join"):
        problem = treated(joined)
    assert distance(problem["ctrl", "drug"], treated(shared)["ctrl", "drug"]) < 0.02


@pytest.mark.parametrize("sparse", [True, False])
def test_groups_with_no_gene_in_common_are_refused(sparse):
    joined, _ = outer_join(sparse, [f"ENSG{number}" for number in range(140)])
    with pytest.raises(ValueError, match="share no expressed gene"):
        treated(joined.copy())


def test_the_halves_of_an_outer_join_are_mapped_on_what_both_measured():
    plans = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outer join")
        for adata in outer_join(sparse=True):
            source, target = adata[:300].copy(), adata[300:].copy()
            target.obsm["spatial"] = np.random.default_rng(0).random((300, 2))
            plans.append(lr.MappingProblem(source, target).prepare().solve(alpha=0, rank=3).coupling)
    assert distance(*plans) < 0.02


def test_zeros_that_the_user_calls_real_stay_zeros():
    joined = outer_join(sparse=True)[0].copy()
    joined.var["measured_in_all"] = True
    assert treated(joined).effects("drug").X[:, :60].mean() < -1


@pytest.mark.parametrize(("name", "key"), [("time_worm", "time"), ("time_kang", "label"), ("time_worm", "label")])
def test_real_genes_that_are_switched_off_are_no_outer_join(real_data, name, key):
    adata = ad.read_h5ad(real_data(f"panel/{name}.h5ad"))
    adata.obs["group"] = pd.factorize(adata.obs[key])[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert lr.TemporalProblem(adata).prepare("group", joint_attr="X", n_comps=2).pairs
