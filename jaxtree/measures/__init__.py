"""What a user asks for: prices, Greeks, implied vols, fits, boundaries and hedges."""
