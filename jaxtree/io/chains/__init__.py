"""Read option chains as vendors give them."""
