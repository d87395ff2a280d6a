"""The settings of the learner. examples/benchmarks/learner_rules.py shows what each rule gains."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class LearnerOptions:
    #: The rounds for a law that meets the tolerance but could still gain, and for any other.
    usual_rounds: int = 3
    max_rounds: int = 5
    #: Whether the first round tries a small network.
    tries_small_network: bool = True
    #: With fewer states, the rows are dense by the time of the large network. Gradient labels would
    #: then only double the time of its fit.
    min_states_for_gradients: int = 5

    # Numbers of initial states. An untraced model gets the last fraction of each.

    #: Those whose optimal cost is known, from which every law is validated.
    n_validated: int = 120
    #: Those that are labelled before the first round, and after each round.
    n_first: int = 200
    n_added: int = 200
    #: The further ones from which a law that meets the tolerance is checked for violations.
    n_watched: int = 1000
    #: The new ones from which each round's law is simulated, to find where it does poorly.
    n_explored: int = 500
    #: That number for few states and no constraints. Such a law fails only in thin layers, beside
    #: the jumps of the optimal law, and its simulation is quick.
    n_explored_if_quick: int = 2000
    fraction_if_untraced: float = 0.3

    #: The most that trajectories with a violation make up of the poor ones; and whether the others
    #: are chosen by an estimate of their excess cost.
    fraction_violating: float = 0.6
    estimates_costs: bool = True
    #: The rows beside the set-points of an economic family that are labelled by LQR.
    n_near: int = 1500
    #: The constraint tightening as a fraction of the range, with the safety filter and without.
    tightening: float = 1e-3
    tightening_unfiltered: float = 1e-2
    #: How far beyond an active constraint on u the network is taught to aim, as a fraction of the
    #: input's typical size. The filter takes u back to the limit.
    overshoot: float = 0.05
    #: The barrier parameter of the labels, as a fraction of the running cost.
    barrier: float = 1e-3
    #: The iterations after which the solver gives up on a label. Few need more, and they are slow.
    max_iterations: int = 100

    # With preview.

    #: So many times as many initial states are labelled, each with so many rows.
    factor_for_preview: int = 2
    rows_for_preview: int = 35
    #: Takes the place of `n_watched`, since each signal has many transients.
    n_watched_signals: int = 400
    #: The solver of the labels sees so many windows ahead. The law then learns how signals tend to
    #: go on, which matters where the window is a little short.
    label_windows: int = 2
