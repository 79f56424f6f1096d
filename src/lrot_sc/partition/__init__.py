"""The clusters of a graph, and the domains of a tissue."""
