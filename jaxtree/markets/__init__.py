"""What a contract is priced in: spots, curves, vols and dividends."""
