"""Whether an answer survives another seed, a subsample and outliers. It reads the files of `panel/`."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import lrot_sc as lr
from benchmarks.alarms import read
from benchmarks.common import header, row, run_sections


def labels(device: str) -> None:
    """Carry types between two technologies of the pancreas, with ten seeds and draws of four fifths of the cells."""
    pancreas = read("batch_pancreas")
    header("from inDrop to", "median accuracy", "worst")
    for technology in ("celseq2", "smartseq2"):
        scores = []
        for seed in range(10):
            drawn = pancreas[np.random.default_rng(seed).random(pancreas.n_obs) < 0.8]
            known, new = (drawn[drawn.obs["batch"] == name].copy() for name in ("indrop", technology))
            problem = lr.MappingProblem(known, new).prepare(spatial_key=None).solve(seed=seed, device=device)
            found = problem.transfer_labels("label")["label"].astype(str)
            scores.append(np.mean(found == new.obs["label"].astype(str)))
        row(technology, f"{np.median(scores):.3f}", f"{min(scores):.3f}")


def split(device: str) -> None:
    """Pool six CEL-seq2 cells into each spot, and divide it again by a Drop-seq reference."""
    lines = lr.datasets.cellbench()[0]
    reference, cells = (lines[lines.obs["technology"] == name].copy() for name in ("Drop-seq", "CEL-seq2"))
    members = np.random.default_rng(0).multinomial(6, np.full(cells.n_obs, 1 / cells.n_obs), 100)
    spots = ad.AnnData((members @ cells.X).astype(np.float32), var=cells.var)
    problem = lr.MappingProblem(reference, spots).prepare(spatial_key=None).solve(device=device)
    parts, shares = problem.split("cell_line"), problem.proportions("cell_line")
    misses = np.zeros(2)
    for line in shares:
        truth = members * (cells.obs["cell_line"] == line).to_numpy() @ cells.X
        own = parts[parts.obs["cell_line"] == line]
        found = pd.DataFrame(own.X.toarray(), own.obs["spot"]).reindex(spots.obs_names, fill_value=0).to_numpy()
        misses += [np.abs(guess - truth).sum() for guess in (found, spots.X * shares[[line]].to_numpy())]
    header("molecules given to the wrong type: `split`", "dividing by the proportions")
    row(*(f"{error / 2 / spots.X.sum():.3f}" for error in misses))


def _domain_score(section: ad.AnnData, device: str, seed: int = 0, outlying: float = 0.0) -> float:
    section = section.copy()
    rng = np.random.default_rng(1)
    is_odd = rng.random(section.n_obs) < outlying
    if section.n_vars:
        # An outlying spot has its own counts, on other genes.
        counts = section.to_df().to_numpy(copy=True)
        counts[is_odd] = rng.permuted(counts[is_odd], axis=1)
        section.X = counts
    else:
        features = section.obsm["X_pca"]
        features[is_odd] = 10 * features.std(0) * rng.normal(size=features[is_odd].shape)
    problem = lr.GraphPartitionProblem(section)
    problem.prepare(use_rep="spatial", joint_attr="X" if section.n_vars else "X_pca")
    problem.solve(n_clusters=section.obs["label"].nunique(), seed=seed, device=device)
    scored = section.obs[section.obs["label"].notna() & ~is_odd]
    return adjusted_rand_score(scored["label"], scored["partition"])


def errors(device: str) -> None:
    """Hold the errors of the proportions against real mixtures whose shares are known."""
    header("mixtures", "shares within two errors", "of types that are present")
    for name, batch in (("mix_cells", "celseq2"), ("mix_cells", "dropseq"), ("mix_seqfish", None), ("mix_abis", None)):
        both = read(name)
        cells, spots = (both[both.obs["role"] == role].copy() for role in ("reference", "mixture"))
        cells = cells if batch is None else cells[cells.obs["batch"] == batch].copy()
        problem = lr.MappingProblem(cells, spots).prepare(spatial_key=None).solve(device=device)
        shares = problem.proportions("label")
        truth = spots.obsm["truth"][shares.columns]
        is_covered = ((shares - truth).abs() <= 2 * problem.proportion_errors("label")).to_numpy()
        row(f"{name} {batch or ''}", f"{is_covered.mean():.2f}", f"{is_covered[truth.to_numpy() > 0].mean():.2f}")


def domains(device: str) -> None:
    sections = {name: read(f"space_{name}") for name in ("breast", "dlpfc_151510", "dlpfc_151671")}
    sections |= {f"her2st {name}": read("space_her2st_a_to_d", section=name) for name in ("A1", "B1", "C1", "D1")}
    sections |= {f"starmap {name}": read("space_starmap", section=name) for name in ("BZ5", "BZ9", "BZ14")}
    header("section", "ARI", "another seed", "2% outliers")
    for name, section in sections.items():
        scores = (_domain_score(section, device, **options) for options in ({}, {"seed": 1}, {"outlying": 0.02}))
        row(name, *(f"{score:.2f}" for score in scores))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_sections(labels, split, errors, domains)
