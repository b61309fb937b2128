"""Products. A contract owns payoff, states and events, and holds no step count."""
