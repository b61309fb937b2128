"""Files in and out. Nothing here prices, or imports JAX."""
