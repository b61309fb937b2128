"""The `jaxtree` command. `app` declares it and imports no JAX, so that help comes at once."""
