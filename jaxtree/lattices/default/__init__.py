"""The default lattice of one asset: smoothed trinomial trees, extrapolated."""
