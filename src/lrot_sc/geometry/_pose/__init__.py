"""Finds how one section lies on another, from the patterns of their features. docs/method.md describes it."""
