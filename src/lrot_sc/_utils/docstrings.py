"""Descriptions of arguments that many public functions share, and a decorator that adds them to docstrings."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")

_HEADING = "Parameters\n----------\n"
_NEXT_SECTION = re.compile(r"^[A-Z][\w ]+\n-+$", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n((?:    .*\n)+)", re.MULTILINE)
# With its indentation, a wrapped description fits the line length of the source.
_TEXT_WIDTH = 112

SOLVE = {
    "method": (
        "One of :mod:`lrot_sc.methods`, or the ``method`` of a solved problem. By default the one that the class "
        "describes. An argument such as `rank` overrides the method's parameter of the same name."
    ),
    "tau_a": (
        "In (0, 1]: how strictly each source cell must send out its weight. At 1 it sends exactly that. Below 1 the "
        "transport is unbalanced: a cell may send more or less, and nothing if it has no good partner."
    ),
    "tau_b": "In (0, 1]: how strictly each target cell must receive its weight, as for `tau_a`.",
    "scale_cost": """Each cost is divided by its ``"mean"``, its ``"max"``, or a number. ``None`` leaves it as is.""",
    "refine": "Whether to sharpen a low-rank plan into one between single cells.",
    "rank": "The number of latent states through which the mass moves. More states tell more populations apart.",
    "alpha": (
        "From 0 to 1: the weight of the Gromov-Wasserstein term, which compares the distances within each side. The "
        "cost between the sides gets the rest."
    ),
    "epsilon": "The entropic regularisation. A larger one blurs the plan more. If not 0, 0.01 to 0.1 is usual.",
    "solver": """``"auto"``, or a published algorithm: ``"lot"``, ``"frlc"``, ``"sinkhorn"`` or ``"mm"``.""",
    "device": """A torch device, such as ``"cpu"`` or ``"cuda"``. ``"auto"`` takes a CUDA GPU if one works.""",
    "seed": "The random seed. The same seed gives the same result.",
    "client": "A ``dask.distributed.Client``, whose workers solve the pairs in parallel.",
}

PREPARE = {
    "time_key": (
        """The column of ``adata.obs`` with the time: numbers, dates, labels such as ``"E8.5"`` or ``"12h"``, or an """
        "ordered categorical. Cells with no time are left out."
    ),
    "joint_attr": (
        """The features that cells are compared by. A key of ``adata.obsm`` is used as it is. A layer or ``"X"`` is """
        "normalised and log-transformed if need be, in a copy, and reduced by one PCA of all cells. By default "
        """``"X_pca"`` if it is there, and else ``"X"``."""
    ),
    "spatial_key": """The coordinates: a key of ``adata.obsm``, by default ``"spatial"``, or columns of ``obs``.""",
    "policy": "Which pairs to solve: each time with the next, each with every later one, or those in `subset`.",
    "subset": """The ``(source, target)`` pairs of ``policy="explicit"``.""",
    "a": (
        "A column of ``obs`` with each cell's weight as a source; by default equal. The weights of each group are "
        "scaled to a sum of 1."
    ),
    "b": "A column of ``obs`` with each cell's weight as a target; by default equal.",
    "cost": (
        """The distance between the features: ``"sqeuclidean"``, ``"cosine"``, ``"euclidean"`` or ``"geodesic"``. A """
        "key of ``adata.obsp`` gives the number of edges on the shortest path in that graph. You can also pass a "
        "matrix or a :class:`~lrot_sc.costs.Cost`: between all cells, for the only pair, or in a dict with one for "
        "each ``(source, target)``. Its rows and columns are in the AnnData's order, and it is stored with the plans."
    ),
    "growth_key": (
        "A column of ``adata.obs`` with each cell's expected growth factor per unit of time, as ``score_growth`` "
        "writes it. A source cell's weight is multiplied by this factor, to the power of the time until the target."
    ),
    "penalties": (
        """Extra costs for transitions from one label to another, such as ``{("A", "B"): 0.5}``. The unit is the """
        "mean cost between cells. ``math.inf`` forbids the transition."
    ),
    "penalty_key": "The column of ``adata.obs`` with the labels of `penalties`.",
    "clone_key": (
        "The clones: a column of ``adata.obs``, or a cell x barcode matrix in ``adata.obsm``. Cells of one clone are "
        "then matched by preference. A cell whose clone is absent from the other time is matched by its features alone."
    ),
    "clone_penalty": "The extra cost of matching cells of different clones, in units of the mean cost between cells.",
    "batch_key": (
        "A column of ``adata.obs`` with replicates or batches. Shifts between the batches of one time are corrected, "
        "and tests and intervals take the batch as their unit."
    ),
    "reach": (
        "How far a cell's partner may lie from where the rigid alignment puts the cell, as a share of the tissue's "
        "size. That distance costs as much as a typical difference in expression. Raise it for deformed sections."
    ),
    "smoothing": (
        "The share of a cell's features that is taken from its neighbourhood. Near 1 the plan matches regions, and at "
        "0 it matches cell types."
    ),
    "values": (
        """What the expression matrix holds: ``"counts"``, whole or not; ``"normalized"``, such as TPM; """
        """``"log_counts"``; ``"log_normalized"``; or ``"other"``, which is used as it is. By default this is """
        "inferred from the numbers, and ``summary`` shows the result. With two AnnData objects, give one for both or "
        "a pair."
    ),
    "n_comps": "The number of principal components.",
    "held_out_genes": "Genes to leave out of the PCA, so that ``score_expression`` can judge the plans on them.",
}

ANALYSIS = {
    "source": "A group, such as a time, a section or a condition.",
    "target": "Another group. If the two are not a solved pair, the plans between them are chained.",
    "key": "The column of ``obs`` with the labels, such as cell types.",
    "source_groups": """The column of ``obs`` that labels the sources. Cells without a label count as ``"NA"``.""",
    "target_groups": "The column that labels the targets; by default the same.",
    "data": (
        "The values to carry: a column of ``obs``, or an array with a row for each cell of the starting group. A "
        "column of labels gives a result for each label. By default every cell starts with 1."
    ),
    "subset": "One or more labels of the column `data`. Cells with these labels start with 1, and all others with 0.",
    "normalize": "Whether to scale the result to a sum of 1. If false, it is the transported mass.",
    "threshold": (
        "A flow between two states is an edge of the tree if it is at least this share of the smaller state. The "
        "largest flow into a state is an edge too."
    ),
    "genes": "One gene or several; by default all.",
    "layer": "The layer to read; by default ``.X``.",
    "use_raw": "Whether to read ``.raw`` instead. None reads it if it is there and no layer is named, as in scanpy.",
    "end_states": "The labels whose ancestors are followed; by default all labels of the last time.",
    "calibrate": (
        "Whether the confidence estimates the probability that the label is right. If false, it is the label's share "
        "among the cell's partners, which is nearly always 1 for a plan between single cells."
    ),
    "forward": "If false, go from the target to the source instead.",
    "relaxed": "Which marginals may differ from the cells' weights, at a penalty. Any other is matched exactly.",
    "reference": (
        """The section that stays where it is. By default the reference of ``policy="star"``, or else the first """
        "section."
    ),
    "aligned_key": "The `key_added` that was given to ``align``.",
    "condition": "A treated condition.",
    "seed": SOLVE["seed"],
    "client": SOLVE["client"],
}

PLOT = ANALYSIS | {
    "problem": "A solved problem.",
    "basis": """A key of ``adata.obsm``, with or without its ``"X_"``.""",
    "cmap": "A matplotlib colour map.",
    "ax": "Axes to draw on, one for each panel; by default those of a new figure.",
}

POINTS = {
    "x": "n x d points.",
    "y": "m x d points. By default `x` again.",
    "rank": (
        """The rank of the approximation. ``"auto"`` builds the exact matrix up to 2,500 x 2,500 points, and takes a """
        "rank of 64 for more."
    ),
    "seed": "The random seed for the rows and columns that the approximation samples.",
}


def documented(*texts: Mapping[str, str]) -> Callable[[T], T]:
    """Return a decorator for a function, or for a class and its public methods.

    An argument that a docstring does not describe gets its text from the last of `texts` that has one.
    """
    shared = {name: text for table in texts for name, text in table.items()}

    def complete(subject: Any) -> Any:
        members = vars(subject).items() if inspect.isclass(subject) else ()
        methods = [getattr(member, "__func__", member) for name, member in members if not name.startswith("_")]
        for function in [subject, *filter(inspect.isfunction, methods)]:
            # Python drops all docstrings under -OO.
            if function.__doc__:
                function.__doc__ = _completed(inspect.cleandoc(function.__doc__), inspect.signature(function), shared)
        return subject

    return complete


def _completed(docstring: str, signature: inspect.Signature, shared: Mapping[str, str]) -> str:
    """Return a docstring whose arguments are all there, in the order of the signature."""
    docstring += "\n\n"
    first = _NEXT_SECTION.search(docstring)
    summary, rest = docstring[: first and first.start()], docstring[first.start() :] if first else ""
    described = {}
    if rest.startswith(_HEADING):
        following = _NEXT_SECTION.search(rest, len(_HEADING))
        end = following.start() if following else len(rest)
        described = {name: entry[0] for entry in _ENTRY.finditer(rest[:end]) for name in entry[1].split(", ")}
        rest = rest[end:]
    entries = [
        described.get(name) or f"{name}\n{textwrap.indent(textwrap.fill(shared[name], _TEXT_WIDTH), '    ')}\n"
        for name in signature.parameters
        if name in described or name in shared
    ]
    # An entry that describes several arguments stands once.
    parameters = _HEADING + "".join(dict.fromkeys(entries)) + "\n" if entries else ""
    return (summary + parameters + rest).strip()
