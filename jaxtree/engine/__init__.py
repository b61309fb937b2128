"""One trade, as a pure traced function."""
