"""Ways to find where a contract should be exercised."""
