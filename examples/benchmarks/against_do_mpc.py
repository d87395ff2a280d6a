"""Compare sdreml with do-mpc's online MPC and its approximate MPC, on the cart on a track.

It needs the `compare` extra. Each controller is sampled every 20 ms.
"""

import contextlib
import io
import tempfile
import time
import warnings
from importlib.util import find_spec

import casadi as ca
import numpy as np
import torch
from _common import begin, header, row, timed, uniform_states
from _constrained import CASES

from sdreml import learn_controller, lqr_controller, simulate

CASE, SAMPLE_TIME, N_STEPS = CASES["cart on a track"], 0.02, 40
RANGES = np.array([2, 2, 2.4, 2.4, 0.36, 0.36])


def online_mpc(terminal_weight):
    import do_mpc

    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", ca.vertcat(*CASE.rate(x, u, ca)))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = N_STEPS, SAMPLE_TIME
    mpc.settings.supress_ipopt_output()
    running = SAMPLE_TIME * (x.T @ np.diag(CASE.Q) @ x + CASE.R[0] * u**2)
    mpc.set_objective(lterm=running, mterm=x.T @ terminal_weight @ x)
    mpc.set_rterm(u=0)
    for side, states, inputs in zip(("lower", "upper"), CASE.state_bounds, CASE.control_bounds):
        mpc.bounds[side, "_x", "x"], mpc.bounds[side, "_u", "u"] = states, inputs
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


def approximate_mpc(mpc, n_samples, n_epochs):
    """Train do-mpc's approximate MPC on the same domain, with its default sampler and network."""
    from do_mpc.approximateMPC import AMPCSampler, ApproxMPC, Trainer

    low, high = (side[:, None] for side in CASE.domain)
    # Input changes are not penalised, so the network does not need the previous input.
    mpc.flags["set_rterm"] = False
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        network, sampler = ApproxMPC(mpc), AMPCSampler(mpc)
        sampler.settings.lbx, sampler.settings.ubx = low, high
        network.settings.lbx, network.settings.ubx = torch.tensor(low), torch.tensor(high)
        network.setup()
        trainer = Trainer(network)
        for settings in (sampler.settings, trainer.settings):
            settings.dataset_name, settings.data_dir = "cart", folder
        sampler.settings.n_samples = n_samples
        sampler.setup()
        sampler.default_sampling()
        trainer.settings.n_epochs, trainer.settings.results_dir = n_epochs, folder
        trainer.setup()
        trainer.default_training()
    return network


def print_results(name, step, seconds, problem, initial_states, best, terminal_weight):
    calls = []

    def law(x):
        began = time.perf_counter()
        u = step(x)
        calls.append(time.perf_counter() - began)
        return np.ravel(u)

    runs = [
        simulate(problem, law, x, 3, sample_time=SAMPLE_TIME, rtol=1e-5) for x in initial_states
    ]
    ratios = np.array([run.cost + run.x[-1] @ terminal_weight @ run.x[-1] for run in runs]) / best
    violations = np.array([run.violations / RANGES for run in runs]).max(axis=1)
    row(
        name,
        f"{np.median(ratios):.4f}, {ratios.max():.4f}",
        f"{(violations == 0).sum()}/{len(initial_states)}",
        f"{violations.max():.2%}",
        f"{seconds:.1f}",
        f"{1e6 * np.median(calls):,.0f}",
    )


def main():
    small = begin(__doc__)
    if not find_spec("do_mpc"):
        print('Install it with pip install ".[compare]".')
        return
    np.random.seed(0)  # noqa: NPY002, since do-mpc draws from NumPy's global state
    torch.manual_seed(0)
    problem, reference = CASE.problem(), CASE.reference()
    initial_states = uniform_states(problem, 2 if small else 100)
    best = np.array([reference.solve(x0, quick=True).cost for x0 in initial_states])
    shared = problem, initial_states[~np.isnan(best)], best[~np.isnan(best)], reference.P
    header(
        "controller",
        "cost ratio: median, worst",
        "constraints satisfied",
        "worst violation",
        "offline time, s",
        "time per call, µs",
    )

    sampled = problem.sampled(SAMPLE_TIME)
    result, seconds = timed(learn_controller, sampled, timeout=1 if small else None, random_state=0)
    compiled = result.controller.compile()
    print_results("sdreml, compiled", compiled, seconds, *shared)
    filtered, seconds = timed(
        lqr_controller, CASE.problem().sampled(SAMPLE_TIME), safety_filter=True
    )
    print_results("LQR behind the same filter", filtered.compile(), seconds, *shared)
    mpc, seconds = timed(online_mpc, reference.P)
    print_results("do-mpc, online", lambda x: mpc.make_step(x[:, None]), seconds, *shared)
    network, seconds = timed(approximate_mpc, mpc, *((20, 2) if small else (2000, 1000)))
    print_results("do-mpc, approximate", lambda x: network.make_step(x[:, None]), seconds, *shared)


if __name__ == "__main__":
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # do-mpc warns about each missing optional feature
        main()
