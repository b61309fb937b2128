"""From a vendor's quotes to contracts in a market, and on to their vols."""
