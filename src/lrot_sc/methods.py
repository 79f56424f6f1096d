"""What `solve` minimises. Each class states one model, and its fields are all that decides the result.

A field that is ``None`` or ``"auto"`` is chosen from the data. ``problem.method`` has every field filled in, except
a rank that ``summary`` shows, and ``solve(method=problem.method)`` repeats the result. Where pairs differ, a field is a
dict with a value for each pair.

`Deconvolution` is not for `solve`. It is the model that ``proportions`` of a mapping fits to the counts.
"""

from lrot_sc.base.method import Method
from lrot_sc.base.transport import Transport
from lrot_sc.mapping.deconvolution import Deconvolution
from lrot_sc.mapping.methods import GromovWasserstein, Mixture
from lrot_sc.partition.methods import BlockModel, Communities, Domains
from lrot_sc.samples.method import SharedStates
from lrot_sc.space.method import Alignment
from lrot_sc.time.method import LatentTransport

__all__ = [
    "Alignment",
    "BlockModel",
    "Communities",
    "Deconvolution",
    "Domains",
    "GromovWasserstein",
    "LatentTransport",
    "Method",
    "Mixture",
    "SharedStates",
    "Transport",
]
