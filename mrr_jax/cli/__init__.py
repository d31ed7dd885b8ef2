"""The mrr-jax command: a thin layer over the public interface, which it reaches as `mrr.<name>`.

Start with `main`, then any module of `commands/`. A new command is one module there, holding a click command of the
same name. The other modules are what commands share:

    reading, modelling, computing, sampling, outputs    groups of flags, and the arguments that they become
    processes, model_sets, values    the small languages: mass=ar1:sex, a TOML file of models, mass=10..30:5
    results, tables    printing, warnings and exit statuses
    terminal    wildcards, ~ and the encoding of output, alike on every system

Help must not wait for pandas, nor an error in the data for JAX. `mrr` loads each name on first use, and pandas is
imported only inside the functions that need it.
"""
