"""Formulas, links and processes, and their translation into the engine's tensors."""
