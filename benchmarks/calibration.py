"""Whether the tests of treatments and drivers keep their stated error rates, over many studies of each design."""

import warnings
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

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
# The ratio of the two sides' depths, and whether the input is log-normalised.
INPUTS = list(product([1, 2], [False, True]))


def sequenced(rates: np.ndarray, depths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return negative binomial counts, with a variance of m + 0.2 m^2, in cells whose depths vary by 30%."""
    means = (depths * rng.lognormal(0, 0.3, len(rates)))[:, None] * rates / rates.sum(1, keepdims=True)
    return rng.poisson(means * rng.gamma(5, 0.2, means.shape)).astype(np.float32)


def logged(adata: ad.AnnData) -> ad.AnnData:
    """Return what scanpy's `normalize_total` to 10,000 and `log1p` give."""
    return ad.AnnData(np.log1p(1e4 * adata.X / adata.X.sum(1, keepdims=True)), adata.obs)


def study(design: str, seed: int, ratio: float = 1, is_wide: bool = False) -> ad.AnnData:
    """Return three types in counts. In type 0 the drug doubles six genes and halves six, so the rest stay.

    The treated cells are `ratio` times as deep. A narrow study has 120 genes with Poisson counts, and the changed ones
    are rare. A wide one has 1,000 overdispersed genes, most of them rare, each of which varies between donors by its
    own amount.
    """
    rng = np.random.default_rng(seed)
    folds = np.resize([2, 0.5], N_CHANGED)
    if is_wide:
        profiles = rng.lognormal(0, 1.8, 1000) * rng.lognormal(0, 1.5 * (rng.random((3, 1000)) < 0.1))
        profiles[:, :N_CHANGED] = 8 / np.maximum(folds, 1)
        noise = rng.lognormal(-0.1, 0.4, 1000)
    else:
        profiles = rng.gamma(2, size=N_GENES) * rng.lognormal(0, 0.8, (3, N_GENES))
        profiles[:, :N_CHANGED] = 1 / np.maximum(folds, 1)
        noise = np.ones(N_GENES)
    has_donors = design != "no donors"
    of_donors = rng.lognormal(0, 0.2 * has_donors * noise, (8, len(noise)))
    parts = []
    for condition, depth, donors in zip(("ctrl", "drug"), (1000, 1000 * ratio), DESIGNS[design], strict=True):
        for donor in donors:
            rates = profiles * of_donors[donor] * rng.lognormal(0, 0.1 * has_donors * noise, profiles.shape)
            rates[0, :N_CHANGED] *= folds ** (condition == "drug")
            shares = rng.lognormal(0, 0.3 * has_donors, 3)
            types = rng.choice(3, 120 if has_donors else 480, p=shares / shares.sum())
            if is_wide:
                counts = sequenced(rates[types], depth, rng)
            else:
                counts = rng.poisson(depth * rates[types] / rates[types].sum(1, keepdims=True))
            obs = pd.DataFrame({"condition": condition, "donor": str(donor), "type": types}).rename(index=str)
            parts.append(ad.AnnData(counts.astype(np.float32), obs))
    return ad.concat(parts, index_unique="-")


def course(seed: int, ratio: float = 1, n_embryos: int = 1, n_cells: int = 1000) -> ad.AnnData:
    """Return two days of cells with two fates. Of 500 genes, the first 40 tell the fates, and the next 100 cycle.

    The cycle has nothing to do with the fate. Cells of the fate "A" are `ratio` times as deep. Embryos differ in
    their shares of the fates, and in all genes.
    """
    rng = np.random.default_rng(seed)
    base = rng.normal(0, 1.2, 500)
    # Genes that rise are paired with equal ones that fall, so the rest keep their share of a cell.
    base[20:40], base[90:140] = base[:20], base[40:90]
    parts = []
    for day, embryo in product([0, 1], range(n_embryos)):
        is_a = rng.random(n_cells // n_embryos) < (rng.uniform(0.25, 0.75) if n_embryos > 1 else 0.5)
        logs = np.tile(base + (n_embryos > 1) * rng.normal(0, 0.2, 500), (len(is_a), 1))
        logs[:, :40] += (0.4 + 0.6 * day) * np.outer(np.where(is_a, 1, -1), np.repeat([1, -1], 20))
        logs[:, 40:140] += 0.6 * np.outer(rng.uniform(-1.7, 1.7, len(is_a)), np.repeat([1, -1], 50))
        obs = pd.DataFrame({"day": day, "embryo": f"{day} {embryo}", "fate": np.where(is_a, "A", "B")})
        parts.append(
            ad.AnnData(sequenced(np.exp(logs), np.where(is_a, 1000 * ratio, 1000), rng), obs.rename(index=str))
        )
    return ad.concat(parts, index_unique="-")


def pydeseq2_scores(adata: ad.AnnData, is_paired: bool) -> tuple[float, float]:
    """Return PyDESeq2's share of false discoveries and its power, in the true type 0 alone."""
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
    is_called = (tests.results_df["padj"] < 0.05).to_numpy()
    return is_called[N_CHANGED:].sum() / max(is_called.sum(), 1), is_called[:N_CHANGED].mean()


def narrow(device: str, n_studies: int = 100) -> None:
    """Studies of 120 genes."""
    _treatments(device, n_studies, is_wide=False)


def wide(device: str, n_studies: int = 50) -> None:
    """Studies of 1,000 genes."""
    _treatments(device, n_studies, is_wide=True)


def _treatments(device: str, n_studies: int, is_wide: bool) -> None:
    """Score the intervals of what the drug leaves alone. PyDESeq2 runs on the counts of the first 25 studies."""
    warnings.simplefilter("ignore")
    lr.settings.checks = False
    scores = "genes covered", "abundance covered", "response covered", "FDR", "power", "power within the type"
    header("design", "depth", "logged", *scores, "PyDESeq2's FDR", "its power")
    for (design, (control, treated)), (ratio, is_logged) in product(DESIGNS.items(), INPUTS):
        found, theirs = [], []
        for seed in range(n_studies):
            adata = study(design, seed, ratio, is_wide)
            donors = "donor" if len(control) > 1 else None
            problem = lr.PerturbationProblem(logged(adata) if is_logged else adata)
            problem.prepare("condition", "ctrl", batch_key=donors).solve(device=device)
            genes, types = problem.differential_genes("drug", "type"), problem.responses("drug", "type")
            is_changed = (genes["group"] == 0) & (genes["gene"].astype(int) < N_CHANGED)
            is_called = genes["q_value"] < 0.05
            own, others = (genes[flags].dropna() for flags in (genes["group"] == 0, genes["group"] != 0))
            found.append(
                (
                    (others["low"] * others["high"] <= 0).mean(),
                    (types["log2_abundance_low"] * types["log2_abundance_high"] <= 0).mean(),
                    (types["response_low"][1:] == 0).mean(),
                    (is_called & ~is_changed).sum() / max(is_called.sum(), 1),
                    is_called[is_changed].mean(),
                    (false_discovery_control(own["p_value"]) < 0.05)[is_changed[own.index]].sum() / N_CHANGED,
                )
            )
            if donors and not is_logged and seed < 25:
                theirs.append(pydeseq2_scores(adata, control == treated))
        means = (f"{value:.3f}" for value in np.mean(found, 0))
        row(design, ratio, is_logged, *means, *(np.mean(theirs, 0).round(2) if theirs else ["", ""]))


def drivers(device: str, n_studies: int = 30) -> None:
    """Courses with a cell cycle that lasts from one day to the next."""
    warnings.simplefilter("ignore")
    lr.settings.checks = False
    header("embryos", "depth", "logged", "FDR", "power", "genes of the cycle called")
    for n_embryos, (ratio, is_logged) in product([1, 4], INPUTS):
        found = []
        for seed in range(n_studies):
            adata = course(seed, ratio, n_embryos)
            problem = lr.TemporalProblem(logged(adata) if is_logged else adata)
            problem.prepare("day", batch_key="embryo" if n_embryos > 1 else None).solve(device=device)
            is_called = (problem.driver_genes("fate", "A", source=0)["q_value"] < 0.05)[adata.var_names].to_numpy()
            found.append(
                (is_called[40:].sum() / max(is_called.sum(), 1), is_called[:40].mean(), is_called[40:140].mean())
            )
        row(n_embryos, ratio, is_logged, *(f"{value:.3f}" for value in np.mean(found, 0)))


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
    run_sections(narrow, wide, drivers, permuted)
