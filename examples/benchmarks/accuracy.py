"""The default regressors on the paper's problems, from 1,000 SDRE labels; one thread."""

import torch
from _common import begin, format_r2, header, row, timed, uniform_states
from threadpoolctl import threadpool_limits

from sdreml import FeedbackRegressor, ValueFunctionRegressor, evaluate, make_dataset, problems

REGRESSORS = {"value": ValueFunctionRegressor, "control": FeedbackRegressor}


def label_and_fit(problem, target, small):
    data = make_dataset(problem, 50 if small else 1000, target=target, random_state=0)
    return REGRESSORS[target](problem, epochs=2 if small else "auto", random_state=0).fit(*data)


def main():
    small = begin(__doc__)
    header("problem", "regressor", "seconds", "control r²", "stabilised", "cost: median, worst")
    paper = [problems.allen_cahn(6 if small else 51), problems.cucker_smale(2 if small else 20)]
    for problem in paper:
        for target in REGRESSORS:
            model, seconds = timed(label_and_fit, problem, target, small)
            report = evaluate(
                problem,
                model,
                optimum=False,
                n_samples=50 if small else 5000,
                starts=uniform_states(problem, 2 if small else 100),
                random_state=1,
            )
            row(
                problem.name,
                type(model).__name__,
                f"{seconds:.0f}",
                format_r2(report.control_r2),
                f"{report.stabilized_fraction:.0%}",
                f"{report.cost_ratio:.4f}, {report.worst_cost_ratio:.4f}",
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    with threadpool_limits(1):
        main()
