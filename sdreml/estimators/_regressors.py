"""The two public estimators."""

from ._base import GradientRegressor
from ._targets import CONTROL, VALUE


class ValueFunctionRegressor(GradientRegressor):
    """Learn the value V(x) and its gradient; the feedback is ``u = uₑ − ½R⁻¹Bᵀ∇V``.

    Fit it to ``make_dataset(problem)``: y of shape (N,) and grad_y of shape (N, n). Data are
    scaled inside.

    Parameters
    ----------
    problem : ControlProblem, optional
        Needed for ``"sdre"`` and ``"optimal"``, and for a value model to give a control.
    architecture : {"auto", "sdre", "optimal", "mlp"}
        ``"sdre"`` outputs the matrix ``Π_θ(x) = Π(xₑ) + N(φ(x)) − N(φ(xₑ))``, and its derivative
        is the frozen one. ``"optimal"`` is ``V = eᵀΠ(xₑ)e·softplus(N(x) − N(xₑ))/ln 2``, with its
        true derivative. With either, the closed loop linearises to LQR's for any weights.
        ``"mlp"`` is the paper's network. ``"auto"`` is ``"mlp"`` without a problem. With one, it
        is ``"sdre"`` for SDRE's labels, noisy or not, and ``"optimal"`` for any others.
    features : {"auto", "coefficients", "state"}
        What ``"sdre"`` reads: the entries of A, B, Q, R that vary, or x alone, so that the law
        needs no A(x) at run time. ``"auto"`` is the state for ten states or fewer and for
        problems factorised from f. The other architectures read the state.
    n_layers, width : int
        The number of hidden layers, and the units in each.
    activation : {"silu", "relu", "tanh", "softplus"}
    epochs : int or "auto"
        With Adam, ``"auto"`` gives about 3,000 steps for 1,000 samples and 7,500 for 10,000;
        two thirds of that for ``"optimal"``.
    batch_size : int, "auto" or None
        None is the full batch. ``"auto"`` is 32 to 128 for Adam (256 for ``"optimal"``), and the
        full batch for L-BFGS.
    optimizer : {"adam", "soap", "lbfgs"}
        Adam has a slight weight decay and follows a one-cycle schedule, unless `callbacks` holds
        an ``LRScheduler``. SOAP is the same in the eigenvectors of each weight's gradients, and by
        default takes a third of the steps at three times the rate. L-BFGS has a strong-Wolfe line
        search, and makes 4 iterations a mini-batch or 20 a full batch.
    learning_rate : float or "auto"
        Adam's peak rate: by default 0.015 for ``"sdre"``, 0.01 for ``"optimal"`` and 0.005 for
        ``"mlp"``, less above 128 units and on a warm start. For L-BFGS, the first trial step, 1 by
        default.
    mu_value, mu_gradient : float
        Weights of the two terms of the loss. With ``"mlp"`` their ratio is the paper's, in the
        user's units. Otherwise each term is first scaled to unit size.
    validation_fraction : float or None
        The share of rows held out at random, for the validation loss. ``"optimal"`` holds out
        whole trajectories.
    early_stopping : bool
        Stop when the validation loss stalls, and restore the best weights.
    patience : int or "auto"
        Epochs without improvement before stopping; by default a quarter of all, at least 10.
    warm_start : bool
        Continue from the fitted weights, for `epochs` more.
    device : str
        Where torch trains. Predictions are made on the CPU, in float64.
    callbacks : list of skorch callbacks, optional
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.

    Attributes
    ----------
    net_ : skorch.NeuralNet
        The net that did the training. It works in scaled units.
    history_ : skorch.history.History
        One row an epoch: ``history_[:, "train_loss"]``, and likewise ``"valid_loss"``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.
    """

    __sdreml_target__ = VALUE


class FeedbackRegressor(GradientRegressor):
    """Learn the control u(x) directly.

    Fit it to ``make_dataset(problem, target="control")``: y of shape (N, m) and, if there are
    gain labels, grad_y = −K of shape (N, m, n). With ``architecture="sdre"`` the network outputs
    the gain, ``K_θ(x) = K(xₑ) + N(φ(x)) − N(φ(xₑ))``, and ``u = uₑ − K_θ(x)(x − xₑ)``. With
    ``"optimal"`` the law has that form too, is clipped to the control bounds, and is trained on
    its true derivative.

    The parameters and attributes are those of :class:`ValueFunctionRegressor`.
    """

    __sdreml_target__ = CONTROL
