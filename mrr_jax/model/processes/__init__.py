"""How a time-varying covariate changes. Each process is one small module."""
