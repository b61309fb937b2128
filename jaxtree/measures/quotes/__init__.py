"""The vols and Greeks of a chain's quotes, from as few rollbacks as will do."""
