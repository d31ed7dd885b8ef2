"""The mrr-jax command."""
