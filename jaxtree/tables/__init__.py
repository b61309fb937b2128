"""Books and chains as tables, with a status for each row."""
