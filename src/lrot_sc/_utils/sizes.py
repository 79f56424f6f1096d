"""Sample sizes and other counts that several steps need for the same reason."""

# Enough to show what a data set is like: a mean is then known to 3% of the spread.
PROBED_CELLS = 1000
# For a step that compares all pairs of its cells. They then take 16 MB.
PAIRED_CELLS = 2000
# What is fitted or chosen on this many cells hardly changes with more.
SAMPLE_SIZE = 5000
# For a model with many parameters, such as a PCA: ten cells for each gene that it uses.
FITTED_CELLS = 20_000
# With fewer cells, a check or a calibration has no power.
MIN_CELLS = 50
# The fewest cells whose mean stands for a state.
MIN_CELLS_PER_STATE = 20
# The usual number of variable genes in scanpy and Seurat.
VARIABLE_GENES = 2000
# The cells that are taken to be like a given one.
N_NEIGHBORS = 10
# One part in this many is held out at a time.
N_FOLDS = 5
