"""Price many strikes of one smile from the rollbacks of a few."""
