"""Many samples on shared states: the unbalanced low-rank plan with any number of sides."""
