"""Lattices of equal steps that give a textbook's number."""

from jaxtree.lattices.textbook.scheme import Branches

__all__ = ["Branches"]
