"""What every problem class has."""

import os
from pathlib import Path
from typing import Any, Self

import pandas as pd
from anndata import AnnData

from lrot_sc.analysis import _summary
from lrot_sc.methods import Method
from lrot_sc.methods._stored import stored_method
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._fields import check_adata
from lrot_sc.problems._workflow import Workflow
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results
from lrot_sc.storage._single import SingleStore


class Problem:
    """A subclass names the arguments of its `prepare`, and adds public methods that hand `Results` to an analysis."""

    _arguments_type: type[Arguments]

    def __init__(self, adata: AnnData, *, key: str | None = None) -> None:
        store = SingleStore(check_adata(adata), self._arguments_type.default_key if key is None else key)
        self._workflow = Workflow(store, self._arguments_type)

    @property
    def adata(self) -> AnnData:
        """The AnnData that is read and written."""
        return self._workflow.store.objects[0]

    @property
    def pairs(self) -> list[tuple[Label, Label]]:
        """The ``(source, target)`` pairs that are solved for."""
        results = self._results()
        return [(results.groups.labels[source], results.groups.labels[target]) for source, target in results.pairs]

    @property
    def method(self) -> Method:
        """The method that gave the result, with every field filled in. ``solve(method=...)`` repeats it."""
        return stored_method(self._results())

    def check(self) -> pd.DataFrame:
        """Test whether there is anything here, and whether the answer would come out again.

        ``solve`` has run the quick checks. The others solve again on a sample, and take about as long as that.

        Returns
        -------
        A row for each ``"check"``, with its ``"value"``, the ``"null"`` that it must beat, whether it ``"passed"``, and
        if not, ``"advice"``. The null is the value with the link broken, such as with shuffled genes, or else a limit.

        Examples
        --------
        >>> tp.check()
        """
        return self._workflow.check()

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one HTML page that works offline, to send to a colleague.

        It has the verdict of :meth:`check`, the main figures, how the input was read, the method with every value, the
        versions, and a paragraph for a paper's methods section.

        Parameters
        ----------
        path
            The file to write, such as ``"result.html"``.

        Returns
        -------
        That path.

        Examples
        --------
        >>> tp.report("result.html")
        """
        # The page draws with `pl`, which builds on the problem classes.
        from lrot_sc.report._page import write_report

        return write_report(self, self._results(), path)

    def summary(self) -> pd.DataFrame:
        """Return a row for each pair, with its sizes, rank, cost, unmatched cells, time and state.

        The table's ``.attrs`` has the ``"group_key"``, the ``"groups"`` in order, their ``"times"``, whether the pairs
        are ``"directed"``, and for sections the ``"coordinates_key"`` of ``obsm`` that holds the coordinates as solved.

        Returns
        -------
        A table. The state is "converged", "not converged", "uninformative", "not solved", or "changed" if the AnnData
        no longer holds the cells or the plan that were solved. The rank of a plan between single cells is missing.
        Further columns show what was found or chosen for the pair, such as a section's pose.

        Examples
        --------
        >>> tp.summary()[["cost", "state"]]
        """
        return _summary.summary(self._results())

    def __repr__(self) -> str:
        if not self._workflow.is_prepared:
            return f"{type(self).__name__}, not prepared"
        return _summary.as_text(self._results())

    def _repr_html_(self) -> str | None:
        return _summary.as_html(self._results()) if self._workflow.is_prepared else None

    @classmethod
    def _stored_in(cls, *objects: Any, key: str | None) -> Self:
        problem: Self = cls(*objects, key=key)
        problem._workflow.reload()
        return problem

    def _results(self) -> Results[Any]:
        return self._workflow.results()
