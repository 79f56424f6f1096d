"""Our own algorithm for transport from the nodes of a graph to clusters. docs/method.md describes it."""
