"""What `solve` minimises. Each class states one model, and its fields are all that decides the result.

A field that is ``None`` or ``"auto"`` is chosen from the data. ``problem.method`` has every field filled in, except
a rank that ``summary`` shows, and ``solve(method=problem.method)`` repeats the result. Where pairs differ, a field is a
dict with a value for each pair.
"""

from lrot_sc.methods._alignment import Alignment
from lrot_sc.methods._base import Method
from lrot_sc.methods._block_model import BlockModel
from lrot_sc.methods._communities import Communities
from lrot_sc.methods._domains import Domains
from lrot_sc.methods._gromov_wasserstein import GromovWasserstein
from lrot_sc.methods._latent_transport import LatentTransport
from lrot_sc.methods._mixture import Mixture
from lrot_sc.methods._shared_states import SharedStates
from lrot_sc.methods._transport import Transport

__all__ = [
    "Alignment",
    "BlockModel",
    "Communities",
    "Domains",
    "GromovWasserstein",
    "LatentTransport",
    "Method",
    "Mixture",
    "SharedStates",
    "Transport",
]
