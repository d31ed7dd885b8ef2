"""`python -m mrr_jax` is the mrr-jax command, for where that is not on the PATH."""

from mrr_jax.cli.main import main

if __name__ == "__main__":
    main(prog_name="mrr-jax")
