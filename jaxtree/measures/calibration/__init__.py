"""Fit a market to quotes."""
