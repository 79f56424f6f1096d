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
        "One of :mod:`lrot_sc.methods`, or the ``method`` of another problem. By default, the class's default "
        "method. Every other argument sets the method's field of the same name."
    ),
    "tau_a": (
        "In (0, 1]: how firmly each source must send its whole weight. Below 1, a cell with no good partner may "
        "stay unmatched."
    ),
    "tau_b": "The same for what each target receives.",
    "scale_cost": """Each cost is divided by its ``"mean"``, its ``"max"``, or a number. ``None`` leaves it as is.""",
    "refine": "Whether to sharpen a low-rank plan into one between single cells.",
    "rank": "The number of latent states, each a population that the plan can tell apart.",
    "alpha": "From 0 to 1: the weight of the distances within each side, against the cost between the sides.",
    "epsilon": "The weight of the entropy, which blurs the plan. If not 0, 0.01 to 0.1 is usual.",
    "solver": """``"auto"``, or a paper's algorithm: ``"lot"``, ``"frlc"``, ``"sinkhorn"`` or ``"mm"``.""",
    "device": """A torch device. ``"auto"`` takes a CUDA GPU if one works.""",
    "seed": "The random seed. The same seed gives the same result.",
    "client": "A ``dask.distributed.Client``, whose workers solve the pairs in parallel.",
}

PREPARE = {
    "time_key": (
        """The column of ``adata.obs`` with the time: numbers, dates, texts such as ``"E8.5"`` or ``"12h"``, or an """
        "ordered categorical. Cells with no time are left out."
    ),
    "joint_attr": (
        """The features: a key of ``adata.obsm``, used as it is, or a layer or ``"X"``, reduced by one PCA of all """
        """cells after it is put on a log scale, in a copy. By default ``"X_pca"`` if it is """
        """there, else ``"X"``."""
    ),
    "spatial_key": """The coordinates: a key of ``adata.obsm``, by default ``"spatial"``, or columns of ``obs``.""",
    "policy": "Which pairs to solve: each time with the next, each with every later one, or those in `subset`.",
    "subset": """The ``(source, target)`` pairs of ``policy="explicit"``.""",
    "a": "A column of ``obs`` with each cell's weight as a source; by default equal. Each group's add up to 1.",
    "b": "The same for its weight as a target.",
    "cost": (
        """``"sqeuclidean"``, ``"cosine"``, ``"euclidean"`` or ``"geodesic"``, between the features. Or one's own: a """
        "key of ``adata.obsp``, for the number of edges on the shortest path in that graph; a matrix or a "
        ":class:`~lrot_sc.costs.Cost`, between all cells or for the only pair; or a mapping from each ``(source, "
        "target)`` to one. Rows and columns are in the AnnData's order. One's own cost is stored with the plans."
    ),
    "growth_key": (
        "A column of ``adata.obs`` with each cell's expected growth factor for one unit of time, such as that of "
        "``score_growth``. A source's weight is multiplied by it, to the power of the pair's gap."
    ),
    "penalties": (
        """The extra cost from one label to another, in mean costs: ``{("A", "B"): 0.5}``. Infinity forbids it."""
    ),
    "penalty_key": "The column of ``adata.obs`` with the labels of `penalties`.",
    "clone_key": (
        "Clones as labels in ``adata.obs``, or as a cell x barcode matrix in ``adata.obsm``. A cell whose clone the "
        "other time lacks is not penalised."
    ),
    "clone_penalty": "What it costs extra to couple cells of different clones, in mean costs.",
    "batch_key": (
        "A column of ``adata.obs`` with replicates or batches within the times. The shift between the batches of a "
        "time is taken out of the cost, and ``transition_intervals`` resamples whole batches."
    ),
    "reach": (
        "How far, as a share of the tissue's size, a cell's partner may lie from where the pose puts it if that gains "
        "a typical difference in expression. Raise it for strongly deformed sections."
    ),
    "smoothing": (
        "The share of a cell's features that is taken from its neighbourhood. Near 1 the plan matches regions, and at "
        "0 it matches cell types."
    ),
    "values": (
        """What the expression holds: ``"counts"``, whole or not; ``"normalized"``, such as TPM; ``"log_counts"``; """
        """``"log_normalized"``; or ``"other"``, which is used as it is. By default it is inferred from the """
        "numbers, and ``summary`` shows the result. Two objects may get a pair, one for each."
    ),
    "n_comps": "The number of principal components.",
    "held_out_genes": "Genes to leave out of the PCA, so that ``score_expression`` can judge the plans on them.",
}

ANALYSIS = {
    "source": "A group, such as a time, a section or a condition.",
    "target": "Another group, any number of solved pairs away.",
    "key": "The column of ``obs`` with the labels, such as cell types.",
    "source_groups": """The column of ``obs`` that labels the sources. Cells without a label count as ``"NA"``.""",
    "target_groups": "The column that labels the targets; by default the same.",
    "data": (
        "What the cells hold at the start: a column of ``obs``, or an array with a row for each of them. A column of "
        "labels gives a result for each label. By default every cell holds 1."
    ),
    "subset": "A label, or several, of the column `data`. Only the cells that have one hold mass.",
    "normalize": "Whether to scale the result to a sum of 1. If not, it is in masses.",
    "threshold": (
        "A flow is an edge of the tree if it makes up at least this part of the smaller of its two states. Each state "
        "also keeps its main parent."
    ),
    "genes": "One gene or several; by default all.",
    "layer": "The layer to read; by default ``.X``.",
    "use_raw": "Whether to read ``.raw`` instead. None reads it if it is there and no layer is named, as in scanpy.",
    "end_states": "The labels to follow; by default all that the last time has.",
    "calibrate": (
        "Whether the confidence estimates the chance that the label is right. If false, it is the label's share of the "
        "votes, which is nearly always 1 for a plan between single cells."
    ),
    "forward": "If false, the same from the target to the source.",
    "relaxed": "Which marginals are penalised. The other one is matched exactly.",
    "reference": "The section that stays where it is. By default the centre of a star, or the first section.",
    "aligned_key": "The `key_added` of ``align``.",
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
    "rank": """The width of the factors. ``"auto"`` builds the exact matrix up to 2,500 x 2,500, and is 64 beyond.""",
    "seed": "Decides which rows and columns are read.",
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
