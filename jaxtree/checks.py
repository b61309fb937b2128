"""The path by which warning filters name jaxtree's errors and warnings."""

from jaxtree.core.checks import AccuracyWarning, InputError, InputWarning

__all__ = ["AccuracyWarning", "InputError", "InputWarning"]
