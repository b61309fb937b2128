"""Seeded random trades of every family, against a solver that shares no code with jaxtree."""
