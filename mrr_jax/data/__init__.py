"""Capture histories, their validation, and the readers and writers."""
