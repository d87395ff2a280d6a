"""The default models on the paper's problems: test r², time and closed-loop cost; one thread."""

import numpy as np
import torch
from _common import (
    begin,
    format_r2,
    header,
    reference_solvers,
    row,
    solve_each,
    stabilized_count,
    timed,
    uniform_states,
)
from threadpoolctl import threadpool_limits

from sdreml import (
    FeedbackRegressor,
    ValueFunctionRegressor,
    evaluate,
    make_dataset,
    problems,
    sdre_controller,
    simulate,
)
from sdreml.metrics import control_r2_scorer, gradient_r2_scorer

REGRESSORS = {"value": ValueFunctionRegressor, "control": FeedbackRegressor}


def train(problem, target, count, seed, small):
    data = make_dataset(problem, count, target=target, random_state=seed)
    return REGRESSORS[target](problem, epochs=2 if small else "auto", random_state=seed).fit(*data)


def paper_initial_state(problem):
    nodes = np.linspace(0, 1, problem.n_states)
    return 1 + (1 - nodes) * nodes if problem.name == "allen_cahn" else 0.4 * nodes


def main():
    small = begin(__doc__)
    paper = [problems.allen_cahn(6 if small else 51), problems.cucker_smale(2 if small else 20)]
    first_seed = []
    header(
        "problem",
        "samples",
        "V",
        "gradient",
        "u_V",
        "FeedbackRegressor",
        "label and fit V, s",
        "label and fit u, s",
        "SciPy labels, s",
    )
    for problem in paper:
        X, y, grad = make_dataset(
            problem, 50 if small else 10_000, sampling="uniform", random_state=99
        )
        u, coefficients = problem.control_from_gradient(X, grad), problem.coefficients(X[:300])
        for count in (50,) if small else (1000, 10_000):
            results = []
            for seed in range(1 if small else 3):
                (value, value_seconds), (feedback, feedback_seconds) = (
                    timed(train, problem, target, count, seed, small) for target in REGRESSORS
                )
                scipy = timed(solve_each, reference_solvers()["SciPy"], coefficients)[1] / len(
                    coefficients[0]
                )
                scores = [
                    scorer(value, X, y, grad) for scorer in (gradient_r2_scorer, control_r2_scorer)
                ]
                results.append(
                    [
                        value.score(X, y),
                        *scores,
                        feedback.score(X, u),
                        value_seconds,
                        feedback_seconds,
                        scipy * count,
                    ]
                )
                first_seed += [(problem, count, model) for model in (value, feedback) if not seed]
            medians = np.median(results, axis=0)
            row(
                problem.name,
                f"{count:,}",
                *map(format_r2, medians[:4]),
                *(f"{t:.0f}" for t in medians[4:]),
            )

    header(
        "problem",
        "samples",
        "model",
        "cost from the paper's initial state",
        "stabilised",
        "median cost",
        "worst cost",
    )
    for problem, count, model in first_seed:
        laws = model, sdre_controller(problem)
        ours, sdre = (simulate(problem, law, paper_initial_state(problem), 10).cost for law in laws)
        report = evaluate(
            problem, model, optimum=False, starts=uniform_states(problem, 2 if small else 100)
        )
        ratios = [f"{ratio:.4f}" for ratio in (report.cost_ratio, report.worst_cost_ratio)]
        row(
            problem.name,
            f"{count:,}",
            type(model).__name__,
            f"{ours / sdre:.4f}",
            stabilized_count(report),
            *ratios,
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main()
