"""Test r² of the control, with and without the gradient term of the loss."""

from _common import begin, format_r2, header, row

from sdreml import ValueFunctionRegressor, make_dataset, problems
from sdreml.metrics import control_r2_scorer


def main():
    small = begin(__doc__)
    columns = [(architecture, mu) for architecture in ("mlp", "sdre") for mu in (0, 1)]
    header("problem", "samples", *(f"{kind}, mu_gradient={mu}" for kind, mu in columns))
    sizes = (2, 6) if small else (20, 51)
    for problem in (problems.cucker_smale(sizes[0]), problems.allen_cahn(sizes[1])):
        test = make_dataset(problem, 50 if small else 10_000, sampling="uniform", random_state=99)
        for count in (30,) if small else (100, 1000):
            data = make_dataset(problem, count, sampling="halton", random_state=0)
            options = {"epochs": 2 if small else "auto", "random_state": 0}
            models = (
                ValueFunctionRegressor(problem, architecture=kind, mu_gradient=mu, **options)
                for kind, mu in columns
            )
            scores = [control_r2_scorer(model.fit(*data), *test) for model in models]
            row(problem.name, f"{count:,}", *map(format_r2, scores))


if __name__ == "__main__":
    main()
