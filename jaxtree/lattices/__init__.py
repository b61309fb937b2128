"""Lattices. A lattice owns geometry and weights, and knows no product."""
