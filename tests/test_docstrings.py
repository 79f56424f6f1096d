"""Every public callable describes its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
import torch

import lrot_sc as lr
from lrot_sc._utils.docstrings import documented
from tests.helpers import as_spatialdata

# An example may use what those before it have made, so these come first, each with its methods.
FIRST = ["solve", "TemporalProblem", "SpatialAlignmentProblem", "MappingProblem", "regularization_path"]
MADE_BY_US = (lr.Coupling, lr.couplings.LazyCoupling, lr.solvers.RegularizationPath, lr.analysis.Transform)


def public_callables():
    modules = [lr, lr.solvers, lr.costs, lr.couplings, lr.analysis, lr.datasets, lr.pl, lr.methods]
    subjects = [getattr(module, name) for module in modules for name in module.__all__]
    subjects.sort(key=lambda subject: [*FIRST, name := getattr(subject, "__name__", "")].index(name))
    found = []
    for subject in subjects:
        if inspect.isfunction(subject):
            found.append(subject)
        elif inspect.isclass(subject) and not issubclass(subject, Warning):
            found.append(subject)
            for owner in subject.__mro__:
                for name, member in vars(owner).items():
                    function = getattr(member, "__func__", member)
                    if inspect.isfunction(function) and (name in ("__getitem__", "__call__") or name[0] != "_"):
                        found.append(function)
    return list(dict.fromkeys(found))


def examples(subject):
    return [example.source for example in doctest.DocTestParser().get_examples(subject.__doc__)]


def faults(subject):
    text = inspect.getdoc(subject)
    signature = inspect.signature(subject)
    described = {
        name for entry in re.findall(r"^(\w[\w, ]*)\n {4}\S", text, re.MULTILINE) for name in entry.split(", ")
    }
    if subject not in MADE_BY_US:
        yield from set(signature.parameters) - described - {"self", "cls"}
    if inspect.isfunction(subject) and signature.return_annotation not in (None, "None") and "Returns\n" not in text:
        yield "Returns"
    if not examples(subject):
        yield "Examples"


def test_arguments_results_and_examples_are_there():
    subjects = public_callables()
    assert len(subjects) > 130
    assert {subject.__qualname__: found for subject in subjects if (found := list(faults(subject)))} == {}


@pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")
def test_the_examples_run(real_data, tmp_path, monkeypatch):
    real_data("151673.h5ad")
    for extra in ("cellrank", "dask", "mudata", "spatialdata"):
        pytest.importorskip(extra)
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    names = {"lr": lr, "np": np, "pd": pd, "torch": torch}
    names["sdata"] = as_spatialdata(lr.datasets.simulate_sections((200, 200)))
    for subject in public_callables():
        for source in examples(subject):
            exec(compile(source, f"<{subject.__qualname__}>", "exec"), names)
        plt.close("all")
    assert set(names["tp"].summary()["state"]) == {"converged"}


def test_shared_text_fills_the_gaps_in_order():
    @documented({"first": "Shared.", "third": "Overruled.", "unused": "Never shown."})
    def function(first, second, third):
        """Do it.

        Parameters
        ----------
        second, third
            Own.

        Returns
        -------
        Nothing.
        """

    parameters = "Parameters\n----------\nfirst\n    Shared.\nsecond, third\n    Own."
    assert function.__doc__ == f"Do it.\n\n{parameters}\n\nReturns\n-------\nNothing."
