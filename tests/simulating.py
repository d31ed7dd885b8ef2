"""Histories from plain NumPy, which shares nothing with the package's own simulation."""

import numpy as np

import mrr_jax as mrr


def histories(animals, occasions, survival, recapture, *, first=None, step=None, recovery=0.0, seed=0):
    """Codes and masses. `survival(t, age, mass)`, `first(random, n)` and `step(random, mass, t)` take arrays."""
    random = np.random.default_rng(seed)
    marked = random.integers(0, occasions - 1, animals)
    codes = np.zeros((animals, occasions), int)
    masses = np.full((animals, occasions), np.nan)
    mass = first(random, animals) if first else np.zeros(animals)
    alive = np.zeros(animals, bool)
    for t in range(occasions):
        seen = (marked == t) | (alive & (random.random(animals) < recapture))
        alive |= marked == t
        codes[seen, t] = 1
        masses[seen, t] = mass[seen]
        if t < occasions - 1:
            dies = alive & (random.random(animals) > survival(t, t - marked, mass))
            codes[dies & (random.random(animals) < recovery), t + 1] = 2
            alive &= ~dies
            mass = np.where(alive, step(random, mass, t), mass) if step else mass
    return codes, masses


def autoregressive(slope, seed=2, animals=300, occasions=9):
    """Constant survival, and a mass with this slope from one occasion to the next."""
    return histories(
        animals,
        occasions,
        lambda *_: 0.8,
        0.6,
        first=lambda random, n: random.normal(20, 2.3, n),
        step=lambda random, mass, t: random.normal(20 + slope * (mass - 20), 2),
        seed=seed,
    )


def dated(codes, days, **more):
    """Histories as the reader makes them from surveys that are listed by date."""
    dates = np.datetime64("2001-06-01") + np.asarray(days)
    return mrr.Histories(codes, times=dates.astype(str), intervals=np.diff(days) / 365.25, **more)
