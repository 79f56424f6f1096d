"""Time courses and recorded lineages."""
