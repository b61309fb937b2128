"""Benchmarks and reproductions of published results."""
