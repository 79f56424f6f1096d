"""What the counts of a spot say of the cell types in it."""
