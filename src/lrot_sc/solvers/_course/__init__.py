"""The steps from two snapshots to a plan: states, drift, growth and blur."""
