"""Number formats. An arithmetic owns multiplying, adding, comparing and rounding in a slice."""
