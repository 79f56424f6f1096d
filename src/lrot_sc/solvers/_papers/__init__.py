"""The published algorithms, each in its paper's order and symbols. docs/papers.md has the references."""
