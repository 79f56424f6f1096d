"""Runs the experiments that are named on the command line, or all."""

from benchmarks.common import run_sections
from benchmarks.papers.latent_coupling import graphs, roots_of_unity, simulated_costs
from benchmarks.papers.linear_time_gw import gw_scaling, isometry, snare_seq
from benchmarks.papers.low_rank_sinkhorn import cost_against_time
from benchmarks.papers.regression import outliers, penalised_times
from benchmarks.papers.unbalanced import sections, translation

if __name__ == "__main__":
    run_sections(
        cost_against_time,
        isometry,
        snare_seq,
        gw_scaling,
        sections,
        translation,
        simulated_costs,
        roots_of_unity,
        graphs,
        penalised_times,
        outliers,
    )
