"""What can be asked of solved plans: plain functions, one file a question. The problem classes call them."""

from lrot_sc.analysis._latent import LatentMap
from lrot_sc.analysis._scores import score_labels
from lrot_sc.geometry._transform import Transform

__all__ = ["LatentMap", "Transform", "score_labels"]
