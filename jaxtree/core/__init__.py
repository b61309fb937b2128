"""What every part shares: checks of inputs, terms, nodes and interpolation."""
