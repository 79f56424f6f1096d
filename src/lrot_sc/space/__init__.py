"""Tissue sections, of one specimen or of several stages."""
