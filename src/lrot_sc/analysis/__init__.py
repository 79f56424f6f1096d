"""Plain functions of couplings, arrays and labels. The problem classes' methods call them."""

from lrot_sc.analysis._latent import LatentMap
from lrot_sc.analysis._scores import score_labels
from lrot_sc.analysis._transform import Transform

__all__ = ["LatentMap", "Transform", "score_labels"]
