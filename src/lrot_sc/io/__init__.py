"""Reads the user's AnnData, and stores results in it. No other folder knows our keys."""
