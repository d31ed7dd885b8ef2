"""R's formula language, read and worked out by our own code. `model/formula.py` is the way in.

In `sex * I(mass > 20)` the *terms* are `sex`, `I(mass > 20)` and their product. As in R's `terms`, each thing
that is multiplied is a *factor* of the term, whether it is a number or a category.
"""
