"""The classes and scores that questions return."""

from lrot_sc.base.latent_map import LatentMap
from lrot_sc.base.link import score_labels
from lrot_sc.space.transform import Transform

__all__ = ["LatentMap", "Transform", "score_labels"]
