"""Plans as the solvers hold them: operators on tensors, on any device, with nothing checked."""
