"""Soft plans in which each target is an average of sources near it. docs/method.md describes them."""
