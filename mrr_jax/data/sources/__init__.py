"""Containers: each turns a file or a frame into a `Table` and knows nothing of animals."""
