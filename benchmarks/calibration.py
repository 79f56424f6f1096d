"""Whether the tests of treatments keep their stated error rates, over many studies of each design."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd

import lrot_sc as lr
from benchmarks.common import header, row, run_sections

# The donors of the control and of the treated samples. Without donors, all cells are of one sample.
DESIGNS = {
    "4 paired": ([0, 1, 2, 3], [0, 1, 2, 3]),
    "4 + 4 unpaired": ([0, 1, 2, 3], [4, 5, 6, 7]),
    "3 paired, 2 + 2 unpaired": ([0, 1, 2, 3, 4], [0, 1, 2, 5, 6]),
    "no donors": ([0], [0]),
}
N_GENES = 120
N_CHANGED = 12


def study(design: str, seed: int) -> ad.AnnData:
    """Return three types in counts. In type 0 the drug doubles six rare genes and halves six, so the rest stay."""
    rng = np.random.default_rng(seed)
    profiles = rng.gamma(2, size=N_GENES) * rng.lognormal(0, 0.8, (3, N_GENES))
    folds = np.resize([2, 0.5], N_CHANGED)
    profiles[:, :N_CHANGED] = 1 / np.maximum(folds, 1)
    noise = float(design != "no donors")
    of_donors = rng.lognormal(0, 0.2 * noise, (8, N_GENES))
    parts = []
    for condition, donors in zip(("ctrl", "drug"), DESIGNS[design], strict=True):
        for donor in donors:
            rates = profiles * of_donors[donor] * rng.lognormal(0, 0.1 * noise, profiles.shape)
            rates[0, :N_CHANGED] *= folds ** (condition == "drug")
            shares = rng.lognormal(0, 0.3 * noise, 3)
            types = rng.choice(3, 120 if noise else 480, p=shares / shares.sum())
            counts = rng.poisson(1000 * rates[types] / rates[types].sum(1, keepdims=True))
            obs = pd.DataFrame({"condition": condition, "donor": str(donor), "type": types}).rename(index=str)
            parts.append(ad.AnnData(counts.astype(np.float32), obs))
    return ad.concat(parts, index_unique="-")


def pseudobulk_power(adata: ad.AnnData, is_paired: bool) -> float:
    """Return the share of the changed genes that PyDESeq2 finds, given the true type."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    own = adata[adata.obs["type"] == 0]
    sums = own.to_df().groupby([own.obs["condition"], own.obs["donor"]], observed=True).sum().astype(int)
    samples = sums.index.to_frame(index=False).astype(str).rename(index=str)
    design = "~donor + condition" if is_paired else "~condition"
    fitted = DeseqDataSet(counts=sums.set_axis(samples.index), metadata=samples, design=design, quiet=True, n_cpus=1)
    fitted.deseq2()
    tests = DeseqStats(fitted, ["condition", "drug", "ctrl"], quiet=True, n_cpus=1)
    tests.summary()
    return float((tests.results_df["padj"][:N_CHANGED] < 0.05).mean())


def simulated(device: str, n_studies: int = 200) -> None:
    """Score the intervals of what the drug leaves alone. PyDESeq2 runs on ten of the studies."""
    warnings.simplefilter("ignore")
    lr.settings.checks = False
    header("design", "genes covered", "abundance covered", "response covered", "FDR", "power", "PyDESeq2's power")
    for design, (control, treated) in DESIGNS.items():
        found, theirs = [], []
        for seed in range(n_studies):
            adata = study(design, seed)
            donors = "donor" if len(control) > 1 else None
            problem = lr.PerturbationProblem(adata).prepare("condition", "ctrl", batch_key=donors).solve(device=device)
            genes, types = problem.differential_genes("drug", "type"), problem.responses("drug", "type")
            is_changed = (genes["group"] == 0) & (genes["gene"].astype(int) < N_CHANGED)
            is_called = genes["q_value"] < 0.05
            others = genes[genes["group"] != 0].dropna()
            found.append(
                (
                    (others["low"] * others["high"] <= 0).mean(),
                    (types["log2_abundance_low"] * types["log2_abundance_high"] <= 0).mean(),
                    (types["response_low"][1:] == 0).mean(),
                    (is_called & ~is_changed).sum() / max(is_called.sum(), 1),
                    is_called[is_changed].mean(),
                )
            )
            if donors and seed < 10:
                theirs.append(pseudobulk_power(adata, control == treated))
        row(design, *(f"{value:.3f}" for value in np.mean(found, 0)), f"{np.mean(theirs):.2f}" if theirs else "")


def permuted(device: str) -> None:
    """Kang's control cells, split at random within each donor, 40 times."""
    warnings.simplefilter("ignore")
    blood = lr.datasets.interferon()
    blood = blood[blood.obs["condition"] == "ctrl"].copy()
    found = []
    for seed in range(40):
        blood.obs["half"] = np.random.default_rng(seed).integers(2, size=blood.n_obs)
        problem = lr.PerturbationProblem(blood).prepare("half", 0, batch_key="donor", values="other")
        genes = problem.solve(device=device).differential_genes(1, "cell_type").dropna()
        found.append(((genes["low"] * genes["high"] <= 0).mean(), (genes["q_value"] < 0.05).any()))
    header("genes covered", "studies with any call")
    row(*(f"{value:.3f}" for value in np.mean(found, 0)))


if __name__ == "__main__":
    run_sections(simulated, permuted)
