"""Trades in which every pair of features meets, asked for in every way."""
