"""Solve a simulated branching time course, print a transition table and draw the flows to demo.png."""

import lrot_sc as lr

adata = lr.datasets.simulate_time_course()
tp = lr.TemporalProblem(adata).prepare(time_key="day", growth_key="growth").solve()
print(tp, end="\n\n")
print(tp.cell_transition(4, 8, "cell_type").round(2))
lr.pl.sankey(tp, "cell_type").figure.savefig("demo.png", dpi=150)
print("\nWrote demo.png")
