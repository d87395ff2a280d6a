"""The safety filter: the last part of a law's output stage, which enforces the constraints.

It follows the predictive safety filter of Wabersich and Zeilinger (2021), with constant backup
inputs in place of an online optimisation over the horizon. docs/safety-filter.md has the method.

`prediction` moves the plant ahead, `backups` chooses the backup inputs, and `rows` turns both into
inequalities in u. `window` looks ahead at limits that move. `zeros` relaxes the inequalities that
could only be held by an unstable closed loop. `least_change` solves for the nearest u that
satisfies them, and `steps` writes all that into a law.
"""
