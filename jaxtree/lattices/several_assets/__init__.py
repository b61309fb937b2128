"""Lattices of several correlated assets."""
