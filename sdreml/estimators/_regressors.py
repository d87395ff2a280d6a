"""The two public estimators."""

from ._base import GradientRegressor
from ._targets import CONTROL, VALUE


class ValueFunctionRegressor(GradientRegressor):
    """Learn the cost-to-go V(x) and its gradient; the feedback is ``u = uₑ − ½R⁻¹Bᵀ∇V``.

    Fit it to ``make_dataset(problem)``: y of shape (N,) and grad_y of shape (N, n). The data are
    scaled internally.

    Parameters
    ----------
    problem : ControlProblem, optional
        Needed for ``"sdre"`` and ``"optimal"``, and for a value model to give a control.
    architecture : {"auto", "sdre", "optimal", "mlp"}
        With ``"sdre"``, the network N gives the matrix ``Π_θ(x) = Π(xₑ) + N(φ(x)) − N(φ(xₑ))``,
        and the derivative is the frozen one, which treats Π as constant. ``"optimal"`` is
        ``V = eᵀΠ(xₑ)e·softplus(N(x) − N(xₑ))/ln 2``, where ``e = x − xₑ``, with its true
        derivative. With either, the linearised closed loop is that of LQR, for any weights.
        ``"mlp"`` is the paper's multilayer perceptron. ``"auto"`` is ``"mlp"`` without a problem.
        With a problem, it is ``"sdre"`` for SDRE labels, even noisy ones, and ``"optimal"`` for
        any other labels.
    features : {"auto", "coefficients", "state"}
        The features φ(x) of ``"sdre"``: the entries of A, B, Q, R that vary, or the state, in
        which case the law needs no A(x) at run time. ``"auto"`` is the state for ten states or
        fewer, and for problems factorised from f. The other architectures always use the state.
    n_layers, width : int
        The number of hidden layers, and the units in each.
    activation : {"silu", "relu", "tanh", "softplus"}
    epochs : int or "auto"
        With Adam, ``"auto"`` gives about 3,000 steps for 1,000 samples and 7,500 for 10,000, and
        two thirds as many for ``"optimal"``.
    batch_size : int, "auto" or None
        None is the full batch. ``"auto"`` is 32 to 128 for Adam (up to 256 for ``"optimal"``),
        and the full batch for L-BFGS.
    optimizer : {"adam", "soap", "lbfgs"}
        Adam has a slight weight decay and follows a one-cycle schedule, unless `callbacks`
        contains an ``LRScheduler``. SOAP is Adam in the eigenbasis of the second moments of each
        weight matrix's gradient. By default it takes a third as many steps, at three times the
        learning rate. L-BFGS has a strong-Wolfe line search, and makes 4 iterations per
        mini-batch, or 20 per full batch.
    learning_rate : float or "auto"
        Adam's maximum learning rate. The default is 0.015 for ``"sdre"``, 0.01 for ``"optimal"``
        and 0.005 for ``"mlp"``, and is lower for a width above 128 and on a warm start. For
        L-BFGS it is the first trial step, 1 by default.
    mu_value, mu_gradient : float
        Weights of the two terms of the loss. With ``"mlp"`` they weight the errors in the user's
        units, as in the paper. Otherwise each term is first scaled to unit size.
    validation_fraction : float or None
        The fraction of rows held out at random, for the validation loss. ``"optimal"`` holds out
        whole trajectories.
    early_stopping : bool
        Stop when the validation loss no longer improves, and restore the best weights.
    patience : int or "auto"
        Epochs without improvement before stopping. The default is a quarter of `epochs`, and at
        least 10.
    warm_start : bool
        Continue from the fitted weights, for `epochs` further epochs.
    device : str
        The torch device for training. Predictions are made on the CPU, in float64.
    callbacks : list of skorch callbacks, optional
    random_state : int, Generator or RandomState, optional
    verbose : bool
        Show a progress bar.

    Attributes
    ----------
    net_ : skorch.NeuralNet
        The net that did the training. It works in scaled units.
    history_ : skorch.history.History
        One row per epoch: ``history_[:, "train_loss"]``, and likewise ``"valid_loss"``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.

    See Also
    --------
    FeedbackRegressor : Learns the control itself.
    make_dataset : Makes the labels.

    References
    ----------
    G. Albi, S. Bicego and D. Kalise, "Gradient-augmented Supervised Learning of Optimal Feedback
    Laws Using State-dependent Riccati Equations". See :doc:`/method`.

    Examples
    --------
    >>> from sdreml import ValueFunctionRegressor, make_dataset
    >>> from sdreml.problems import cubic_oscillator
    >>> problem = cubic_oscillator()
    >>> X, V, grad_V = make_dataset(problem, 300, random_state=0)
    >>> model = ValueFunctionRegressor(problem, epochs=30, random_state=0)
    >>> model = model.fit(X[:200], V[:200], grad_y=grad_V[:200])
    >>> print(model.score(X[200:], V[200:]) > 0.99)
    True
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

    See Also
    --------
    ValueFunctionRegressor : Learns the cost-to-go, from which a control follows.
    learn_controller : Chooses the labels and the network, and checks the closed loop.

    References
    ----------
    G. Albi, S. Bicego and D. Kalise, "Gradient-augmented Supervised Learning of Optimal Feedback
    Laws Using State-dependent Riccati Equations". See :doc:`/method`.

    Examples
    --------
    >>> from sdreml import FeedbackRegressor, make_dataset
    >>> from sdreml.problems import cubic_oscillator
    >>> problem = cubic_oscillator()
    >>> X, u, grad_u = make_dataset(problem, 300, target="control", random_state=0)
    >>> model = FeedbackRegressor(problem, epochs=30, random_state=0)
    >>> model = model.fit(X[:200], u[:200], grad_y=grad_u[:200])
    >>> print(model.score(X[200:], u[200:]) > 0.99)
    True
    """

    __sdreml_target__ = CONTROL
