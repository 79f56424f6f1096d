"""Which method a call of `solve` means."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from lrot_sc._core.warnings import warn
from lrot_sc.methods import (
    Alignment,
    BlockModel,
    Communities,
    Domains,
    GromovWasserstein,
    LatentTransport,
    Method,
    Mixture,
    SharedStates,
    Transport,
)
from lrot_sc.methods._base import field_names, require_method
from lrot_sc.methods._priors import lost_edits_of
from lrot_sc.solvers import Auto

Named = Mapping[str, Any]  # the arguments that the user gave a value

# These values ask for nothing, so a method that lacks the field accepts them.
_NEUTRAL = {"refine": False, "epsilon": 0, "tau_a": 1, "tau_b": 1, "alpha": 0}
# What `solve` has for "not named", where that is not None.
_UNNAMED = {"rank": "auto", "scale_cost": "mean", "solver": "auto"}


class Call(NamedTuple):
    """A row of the table: under which condition a class's `solve` starts from which method."""

    problems: tuple[str, ...]
    applies: Callable[[Named, Any], bool]
    method: Callable[[Named, Any], Method]


def _always(named: Named, data: Any) -> bool:
    return True


def _names_a_papers_solver(named: Named) -> bool:
    return not isinstance(named.get("solver", Auto()), Auto)


def _asks_for_plain_transport(named: Named, data: Any) -> bool:
    return "tau_a" in named or "tau_b" in named or bool(named.get("alpha")) or _names_a_papers_solver(named)


def _has_clones(data: Any) -> bool:
    return getattr(data, "clones" if data.arguments.problem == "TemporalProblem" else "batches") is not None


def _plain_transport(named: Named, data: Any) -> Method:
    has_clones = _has_clones(data)
    # A low-rank plan cannot follow more clones than it has states. Without them, refining pays on few cells only.
    refine = "rank" not in named and not _names_a_papers_solver(named) and (has_clones or max(data.sizes) <= 5000)
    # A prior on growth is rough, so the plan may correct it.
    return Transport(tau_a=1.0 if getattr(data, "growth", None) is None else 0.9, refine=refine)


def _along_lineages(named: Named, data: Any) -> Method:
    # The states of a low-rank plan mix clades, so only a plan between cells can respect each edit.
    can_refine = "rank" not in named and not _names_a_papers_solver(named) and named.get("alpha") != 1
    refine = can_refine and any(lost_edits_of(data, pair) is not None for pair in data.pairs)
    # Clades grow unequally by chance alone, so the sources' marginal is soft.
    return Transport(alpha=0.9, tau_a=0.1, refine=refine)


def _asks_for_fgw(named: Named, data: Any) -> bool:
    asked = {name for name, value in named.items() if (name, value) not in (("refine", False), ("tau_b", 1))}
    return bool(asked - {"seed"})


def _gromov_wasserstein(named: Named, data: Any) -> Method:
    prepared = {name: getattr(data.arguments, name) for name in ("cost", "n_neighbors", "normalize")}
    return GromovWasserstein(alpha=1.0 if data.features is None else 0.5, **prepared)


def _asks_for_a_block_model(named: Named, data: Any) -> bool:
    is_named = named.keys() & {"alpha", "tau_b", "epsilon", "resolution", "solver"}
    return bool(is_named) or data.arguments.structure == "heat"


_OF_PLANS = {"rank", "refine", "epsilon", "scale_cost", "solver"}  # these describe a plan between two groups

# The first row that applies counts. Rows with a condition keep the meaning that a release gave to some arguments.
CALLS = (
    Call(("TemporalProblem",), lambda named, data: bool(named.get("alpha")), _plain_transport),
    Call(("PerturbationProblem",), _asks_for_plain_transport, _plain_transport),
    Call(
        ("PerturbationProblem",), lambda named, data: not named.keys() & _OF_PLANS, lambda named, data: SharedStates()
    ),
    Call(("IntegrationProblem",), _always, lambda named, data: SharedStates()),
    Call(("TemporalProblem", "PerturbationProblem"), _always, lambda named, data: LatentTransport()),
    Call(("LineageProblem",), _always, _along_lineages),
    Call(("SpatialAlignmentProblem",), _always, lambda named, data: Alignment(**data.arguments.in_space())),
    Call(
        ("SpatioTemporalProblem",),
        _always,
        lambda named, data: Alignment(tau_a=0.1, tau_b=1.0, **data.arguments.in_space()),
    ),
    Call(
        ("MappingProblem",),
        _asks_for_fgw,
        lambda named, data: Transport(alpha=0.1 if data.batches is None and data.widths[1] else 0.0, tau_a=0.5),
    ),
    Call(
        ("TranslationProblem",),
        lambda named, data: data.features is None or _asks_for_fgw(named, data),
        _gromov_wasserstein,
    ),
    Call(("MappingProblem", "TranslationProblem"), _always, lambda named, data: Mixture()),
    Call(("GraphPartitionProblem",), _asks_for_a_block_model, lambda named, data: BlockModel()),
    Call(("GraphPartitionProblem",), lambda named, data: data.features is not None, lambda named, data: Domains()),
    Call(("GraphPartitionProblem",), _always, lambda named, data: Communities()),
)


def method_for(data: Any, arguments: Mapping[str, Any], *, quiet: bool = False) -> Method:
    """Return the method that these arguments of `solve` ask for."""
    problem = data.arguments.problem
    named = {name: value for name, value in arguments.items() if _is_named(name, value)}
    if "method" in named:
        return _changed(require_method(named.pop("method"), problem), named)

    # These were once the defaults in the signature, so they stand for the default method's own values.
    named = {name: value for name, value in named.items() if (name, value) not in (("epsilon", 0), ("solver", Auto()))}
    row = next(row for row in CALLS if problem in row.problems and row.applies(named, data))
    method = row.method(named, data)
    leaves_the_mixture = problem in ("MappingProblem", "TranslationProblem") and data.features is not None
    if leaves_the_mixture and not isinstance(method, Mixture) and "alpha" not in named and not quiet:
        warn(
            f"Naming {', '.join(f'`{name}`' for name in named if name != 'seed')} asks for FGW in place of the default "
            "mixture, which is usually better. Name `alpha` too if you want FGW, or pass "
            "`method=lr.methods.Mixture(...)`."
        )
    return _changed(method, named)


def linear_transport(data: Any) -> Transport:
    """Return the method whose cost a problem's regularisation path follows."""
    method = method_for(data, {"alpha": 0, "tau_a": 1})
    return method if isinstance(method, Transport) else Transport()


def _is_named(name: str, value: Any) -> bool:
    if name == "scale_cost":
        return not (isinstance(value, str) and value == "mean")
    return value is not None and not (isinstance(value, str) and value == _UNNAMED.get(name))


def _changed(method: Method, named: Named) -> Method:
    """Return the method with each named field changed. An argument that it has no use for is refused."""
    own = field_names(method)
    for name, value in named.items():
        if name not in own and (name not in _NEUTRAL or value != _NEUTRAL[name]):
            raise ValueError(f"{type(method).__name__} has no use for `{name}`. Its fields are {', '.join(own)}.")
    return replace(method, **{name: value for name, value in named.items() if name in own})
