"""Solve a simulated branching time course, print a transition table and draw it to demo.png."""

import lrot_sc as lr

adata = lr.datasets.simulate_time_course()
adata.obs["offspring"] = adata.obs["growth"] ** 2  # the samples are two days apart
tp = lr.TemporalProblem(adata).prepare(time_key="day", a="offspring").solve()
print(tp, end="\n\n")
print(tp.cell_transition(4, 8, "cell_type").round(2))
lr.pl.cell_transition(tp, 4, 8, "cell_type").figure.savefig("demo.png", dpi=150)
print("\nWrote demo.png")
