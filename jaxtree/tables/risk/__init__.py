"""Positions, and their values under scenarios."""
