"""The projections against their optimality conditions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lrot_sc.ot.lot import project
from lrot_sc.ot.scaling import Kernel, Marginal, scale

strengths = st.sampled_from([0.5, 5.0, math.inf])


def draw(rng, *shapes):
    return [torch.from_numpy(2 * rng.normal(size=shape)) for shape in shapes]


def weights(rng, *sizes):
    return [torch.from_numpy(rng.dirichlet([3] * size)) for size in sizes]


def column_duals(log_matrix, logits, wanted, strength):
    """Check that the matrix is a scaled kernel whose rows are optimal. Return its log column scalings."""
    ratio, sums = log_matrix - logits, log_matrix.exp().sum(1)
    if math.isinf(strength):
        torch.testing.assert_close(sums, wanted)
        ratio = ratio - ratio[:, :1]
    else:
        ratio = ratio + strength * (sums / wanted).log()[:, None]
    torch.testing.assert_close(ratio, ratio[:1].expand_as(ratio), atol=1e-6, rtol=0)
    return ratio[0]


@given(first=strengths, second=strengths, seed=st.integers(0, 99))
def test_scaling(first, second, seed):
    rng = np.random.default_rng(seed)
    (logits,), (a, b), start = draw(rng, (6, 5)), weights(rng, 6, 5), torch.zeros(5).double()
    kernel = Kernel(logits, start)
    log_u, log_v, _ = scale(
        kernel, Marginal.of(a, first), Marginal.of(b, second), start, tolerance=1e-11, max_iter=3000
    )
    log_plan, translations = kernel.scaled(log_u, log_v), []
    for duals, marginal, wanted, strength in (
        (log_u, log_plan.exp().sum(1), a, first),
        (log_v, log_plan.exp().sum(0), b, second),
    ):
        if math.isinf(strength):
            torch.testing.assert_close(marginal, wanted)
        else:
            translations.append(-duals - strength * (marginal / wanted).log())
            assert translations[-1].std() < 1e-6
    if len(translations) == 2:
        assert abs(translations[0][0] + translations[1][0]) < 1e-6


@pytest.mark.parametrize("translate", [True, False])
@given(first=strengths, second=strengths, bound=st.sampled_from([0, 0.2]), seed=st.integers(0, 99))
def test_dykstra(translate, first, second, bound, seed):
    rng = np.random.default_rng(seed)
    logits, (a, b) = draw(rng, (6, 3), (5, 3), 3), weights(rng, 6, 5)
    marginals = [Marginal.of(a, first), Marginal.of(b, second)]
    q, r, g = project(logits, marginals, min_mass=bound, translate=translate, tolerance=1e-11, max_iter=1500).logs
    for factor in (q, r):
        torch.testing.assert_close(factor.exp().sum(0), g.exp())
    # What is left of the derivative in g is the bound's multiplier, up to a constant if a marginal is held.
    multiplier = g - logits[2] + column_duals(q, logits[0], a, first) + column_duals(r, logits[1], b, second)
    free = g.exp() > bound + 1e-9
    if math.isinf(first + second):
        multiplier -= multiplier[free].mean()
    assert g.exp().min() >= bound - 1e-12
    assert (multiplier[free].abs() < 1e-5).all()
    assert multiplier.min() > -1e-5


def test_translation_saves_iterations():
    rng = np.random.default_rng(0)
    logits, marginals = draw(rng, (60, 4), (50, 4), 4), [Marginal.of(w, 100.0) for w in weights(rng, 60, 50)]
    with_it, without = (
        project(logits, marginals, translate=flag, tolerance=1e-8, max_iter=3000) for flag in (True, False)
    )
    assert 5 * with_it.iterations < without.iterations
