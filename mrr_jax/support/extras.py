"""How to install what only some features need. The project is not on PyPI, so advice names the packages themselves."""

from __future__ import annotations

# As in pyproject.toml, which a test compares.
EXTRAS = {
    "bayes": ("arviz>=0.23", "numpyro>=0.21"),
    "cuda12": ("jax[cuda12]>=0.10.2",),
    "cuda13": ("jax[cuda13]>=0.10.2",),
    "excel": ("python-calamine>=0.4",),
    "r": ("rdata>=1.0",),
}


def install_command(extra: str) -> str:
    """The command that installs an extra's packages. Double quotes work in every shell."""
    return "pip install " + " ".join(f'"{requirement}"' for requirement in EXTRAS[extra])
