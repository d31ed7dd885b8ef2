"""The likelihood as pure functions of arrays."""
