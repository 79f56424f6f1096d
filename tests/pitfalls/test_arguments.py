"""An argument of `solve` sets its field or is refused, and data with nothing in them are refused by name."""

import dataclasses
import inspect

import pytest

import lrot_sc as lr
from tests.pitfalls.cases import CASES, cases, tissue


@cases()
def test_passing_back_the_methods_values_keeps_the_method(name):
    problem = CASES[name].run(tissue())
    method = problem.method
    accepted = inspect.signature(problem.solve).parameters
    values = {field.name: getattr(method, field.name) for field in dataclasses.fields(method) if field.name in accepted}
    assert type(problem.solve(**values).method) is type(method)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("mapping", {"rank": 5}, "Mixture has no `rank`.*methods.Transport"),
        ("perturbation", {"tau_a": 1}, "SharedStates has no `tau_a`.*LatentTransport"),
        ("partition", {"rank": -7}, "has no `rank`.*BlockModel"),
        ("temporal", {"epsilon": 0}, "epsilon"),
    ],
)
def test_an_argument_that_cannot_be_used_is_refused(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        CASES[name].prepare(CASES[name].objects(tissue())).solve(**arguments)


@cases()
def test_no_cells_are_refused(name):
    with pytest.raises(ValueError, match="has no cells"):
        CASES[name].run(tissue()[:0].copy())


def test_a_matrix_of_zeros_is_refused():
    adata = tissue()
    adata.X[:] = 0
    with pytest.raises(ValueError, match="only zeros"):
        lr.IntegrationProblem(adata).prepare("day", joint_attr="X")


def test_there_are_no_more_states_than_cells():
    assert lr.IntegrationProblem(tissue()).prepare("day").solve(n_states=10**7).method.n_states == 77
