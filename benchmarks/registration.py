"""How far each cell lands from its true place, beside Spateo and balanced FGW.

Spateo's other dependencies are not needed: `pip install --no-deps spateo-release==1.1.1 loguru`.
"""

import contextlib
import importlib.util
import io
import logging
import sys
from collections.abc import Iterator
from types import ModuleType
from unittest.mock import MagicMock

import anndata as ad
import numpy as np
import ot
import pandas as pd
import scanpy as sc

import lrot_sc as lr
from benchmarks.common import header, local_file, row, run_sections, timed
from lrot_sc.space.transform import Transform, procrustes

# The peers' dense plans take too long on more.
N_CELLS = 1800

# The moving section, its true places as complex numbers, its measured ones, the fixed section, and whether to warp.
Case = tuple[ad.AnnData, np.ndarray, np.ndarray, ad.AnnData, bool]


def places(section: ad.AnnData) -> np.ndarray:
    return section.obsm["spatial"].astype(float) @ [1, 1j]


def as_spots(section: ad.AnnData, side: float) -> ad.AnnData:
    """Sum the counts in squares."""
    corners = pd.Series(np.floor(places(section).real / side) + 1j * np.floor(places(section).imag / side))
    codes, squares = pd.factorize(corners)
    counts = pd.DataFrame(section.to_df().to_numpy()).groupby(codes).sum().to_numpy("f4")
    centres = side * (np.c_[squares.to_numpy().real, squares.to_numpy().imag] + 0.5)
    return ad.AnnData(counts, var=section.var[[]], obsm={"spatial": centres})


def cases(moving: ad.AnnData, fixed: ad.AnnData) -> Iterator[tuple[str, Case]]:
    """Damage one of two sections that lie in one frame."""
    true = places(moving)
    width = max(np.ptp(true.real), np.ptp(true.imag))
    yield "whole", (moving, true, true, fixed, False)
    low, high = np.quantile(true.imag, [0.3, 0.7])
    kept = true.imag > low
    yield "in part", (moving[kept], true[kept], true[kept], fixed[places(fixed).imag < high], False)
    yield "onto spots in other units", (moving, true, 3.6 * true, as_spots(fixed, width / 20), False)
    waves = np.sin(5 * true.imag / width) + 1j * np.cos(5 * true.real / width)
    yield "bent", (moving, true, true + 0.05 * width * waves, fixed, True)
    flap = true.imag > high
    loose = (true - true[flap].mean()) * np.exp(0.4j) + true[flap].mean() + 0.2j * width
    yield "torn", (moving, true, np.where(flap, loose, true), fixed, True)


def with_lrot(both: ad.AnnData, warps: bool, device: str) -> np.ndarray:
    problem = lr.SpatialAlignmentProblem(both).prepare("section").solve(device=device)
    problem.align("fixed", mode="warp" if warps else "rigid")
    return both.obsm["spatial_aligned"][both.obs["section"] == "moving"]


def embedded(both: ad.AnnData) -> list[ad.AnnData]:
    """Return the fixed and the moving section with 30 joint components, each gene scaled within its section."""
    sc.pp.normalize_total(both)
    sc.pp.log1p(both)
    sections = [both[both.obs["section"] == name].copy() for name in ("fixed", "moving")]
    scaled = np.concatenate([sc.pp.scale(section.to_df().to_numpy(), max_value=10) for section in sections])
    for section, part in zip(sections, np.split(sc.pp.pca(scaled, 30), [len(sections[0])]), strict=True):
        section.obsm["X_pca"] = part
    return sections


def with_spateo(both: ad.AnnData, warps: bool, device: str) -> np.ndarray:
    if "spateo" not in sys.modules:
        # Importing the whole package needs VTK and OpenCV, which its alignment does not use.
        sys.modules.update(pyvista=MagicMock(), cv2=MagicMock())
        package = ModuleType("spateo")
        package.__path__ = importlib.util.find_spec("spateo").submodule_search_locations
        sys.modules["spateo"] = package
    from spateo.alignment import morpho_align

    logging.disable(logging.INFO)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        aligned, _ = morpho_align(
            embedded(both),
            mode="SN-N" if warps else "SN-S",
            rep_layer="X_pca",
            rep_field="obsm",
            dissimilarity="cos",
            iter_key_added=None,
            device="cpu",
            verbose=False,
        )
    return aligned[1].obsm["align_spatial"]


def with_balanced_fgw(both: ad.AnnData, warps: bool, device: str) -> np.ndarray:
    """PASTE's recipe: a balanced plan at alpha 0.1, and the rigid map that is nearest to it."""
    fixed, moving = embedded(both)
    x, y = moving.obsm["spatial"], fixed.obsm["spatial"]
    costs = ot.dist(moving.obsm["X_pca"], fixed.obsm["X_pca"]).astype(float), ot.dist(x) ** 0.5, ot.dist(y) ** 0.5
    plan = ot.fused_gromov_wasserstein(*(cost / cost.mean() for cost in costs), alpha=0.1, max_iter=20)
    return Transform(procrustes(x, len(x) * plan @ y, 1.0, mirrored=False))(x)


def compare(moving: ad.AnnData, fixed: ad.AnnData, device: str) -> None:
    methods = {"lrot-sc": with_lrot, "Spateo": with_spateo, "balanced FGW": with_balanced_fgw}
    if "spateo" not in sys.modules and importlib.util.find_spec("spateo") is None:
        del methods["Spateo"]
    header("mean error in % of the width (seconds)", *methods)
    for name, (section, true, measured, other, warps) in cases(moving, fixed):
        both = ad.concat({"moving": section, "fixed": other}, label="section", index_unique="-")
        scanned = np.r_[measured * np.exp(2.4j), places(other)]
        both.obsm = {"spatial": np.c_[scanned.real, scanned.imag]}
        width = max(np.ptp(places(moving).real), np.ptp(places(moving).imag))
        runs = (timed(method, both.copy(), warps, device) for method in methods.values())
        row(name, *(f"{100 * np.abs(found @ [1, 1j] - true).mean() / width:.2f} ({time:.1f})" for found, time in runs))


def some(section: ad.AnnData) -> ad.AnnData:
    return section[np.random.default_rng(0).permutation(len(section))[:N_CELLS]].copy()


def embryo(device: str) -> None:
    """Two optical planes of a mouse embryo by seqFISH, which were imaged in one frame."""
    adata = ad.read_h5ad(local_file("panel/stack_seqfish_planes.h5ad"))
    compare(*(some(adata[adata.obs["section"] == plane]) for plane in ("z2", "z5")), device)


def cortex(device: str) -> None:
    """Two random halves of one Visium section of the cortex."""
    adata = lr.datasets.dlpfc()
    adata = adata[adata.obs["section"] == "151674"]
    adata = adata[:, np.argsort(np.ravel(adata.X.sum(0)))[-2000:]]
    is_moving = np.random.default_rng(0).random(len(adata)) < 0.5
    compare(some(adata[is_moving]), some(adata[~is_moving]), device)


if __name__ == "__main__":
    run_sections(embryo, cortex)
