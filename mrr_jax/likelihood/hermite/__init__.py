"""The likelihood without a grid, for processes that are linear and normal.

For each animal,

    likelihood = p(measurements) * E[chance of the encounters, given the true values | measurements].

A Kalman filter gives the first factor exactly, with or without measurement error. Its smoother gives each occasion's
true value a mean, an sd and a correlation with the next. The second factor is the paper's forward recursion, on a few
Gauss-Hermite points that follow those means and sds. docs/method.md has the equations.

Terms:
    step: One animal at one occasion, from its marking to its death or the end of the study.
    lane: Several animals' steps, end to end. One `lax.scan` runs along a lane, and `vmap` runs the lanes together.
    row: All that is known at a step but the measurements: the design of every parameter, and what happened. Steps
        that are alike share a row, so a parameter is worked out once per row.
    curve: A factor of a formula that depends on a true value, such as mass or ns(mass, 3), as a JAX function.
    linear effect: An individual effect that only shifts a process's mean, such as an asymptote's. Given the
        measurements it is exactly normal.
    nonlinear effect: Any other individual effect in a process, such as a growth rate's.
    probe: A factor of 1 + 0 at each point of the recursion. The derivative by it is the posterior mass there.
    tilt: The factor by which an animal's encounters change the normal law that its measurements give a value.

Read `recursion.py` first, then `kalman.py` and `forward.py`. Those, with `rows.py`, `curves.py` and `effects.py`, are
pure JAX on the arrays of `tensors.py`. `steps.py`, `designs.py`, `translation.py`, `lanes.py` and `packing.py` make the
arrays. `scope.py` says which models qualify, `verification.py` how many points they get, and `horizon.py` for how many
steps. `smoothing.py` and `tilts.py` give the distributions of the true values and of the effects.
`fates.py` gives part of the Hessian in closed form.
"""
