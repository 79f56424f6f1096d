"""The options of a solve, as a pair's record keeps them."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from lrot_sc.couplings import Coupling
from lrot_sc.solvers._algorithms import ALGORITHMS
from lrot_sc.solvers._options import Options


def encode_options(options: Options) -> dict[str, Any]:
    """Return what decides the plan, in the form that JSON gives back. Equal results mean that a pair is solved."""
    values = {name: value for name, value in vars(options).items() if name not in ("device", "clusters", "chosen")}
    values["solver"] = {"name": options.algorithm.name, **vars(options.solver)}
    values["extra"] = {} if options.clusters is None else asdict(options.clusters)
    if options.chosen:
        values["chosen"] = options.chosen
    return json.loads(json.dumps(values, default=_plain))


def decode_options(stored: dict[str, Any], device: str | torch.device) -> Options:
    """Invert `encode_options`. A plan that was given as a start is not kept, so the default start is used."""
    values = {name: value for name, value in stored.items() if name not in ("extra", "chosen")}
    solver = {name: value for name, value in values["solver"].items() if name != "init" or isinstance(value, str)}
    values["solver"] = ALGORITHMS[solver.pop("name")].options(**solver)
    return replace(Options.checked(**values, device=device), chosen=tuple(stored.get("chosen", ())))


def _plain(value: Any) -> Any:
    """Return a numpy number as a Python one, and a given start as a number that tells it from other plans."""
    if isinstance(value, Coupling):
        return float(np.cos(np.arange(value.shape[0])) @ value.pull(np.sin(np.arange(value.shape[1]))))
    return value.item()
