"""The default solver: annealed alternating transport between the cells and a few latent states.

The plan is ``Q diag(1/g) R.T``. Given R, the best Q is an entropic transport from the sources to the states, and the
other way round. Its epsilon is called the temperature, and is lowered step by step. docs/method.md has more.

- `cells`: one pass over a side, which assigns its cells to the states.
- `newton`: the potentials at which both sides give the states the same masses.
- `states`: one step on both sides.
- `run`: a series of steps, and the stopping tests.
- `linear`: the annealing schedule for a linear cost, on growing samples.
- `solver`: the options, and GW and FGW as a series of linear problems.
"""
