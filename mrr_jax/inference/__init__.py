"""Estimation and uncertainty."""
