"""The default models on all seven problems, compared with LQR and SDRE from 100 initial states."""

from _common import begin, format_r2, header, row, stabilized_count

from sdreml import FeedbackRegressor, ValueFunctionRegressor, evaluate, make_dataset, problems

MODELS = {"value": ValueFunctionRegressor, "control": FeedbackRegressor}
SAMPLES = {
    problems.van_der_pol: 1000,
    problems.cubic_oscillator: 1000,
    problems.cart_pole: 5000,
    problems.rigid_body: 5000,
    problems.burgers: 5000,
    problems.cucker_smale: 5000,
    problems.allen_cahn: 5000,
}


def main():
    small = begin(__doc__)
    header("problem", "samples", "law", "control r²", "stabilised", "median cost", "worst cost")
    for factory, count in list(SAMPLES.items())[: 1 if small else None]:
        problem, reports = factory(), {}
        for target, regressor in MODELS.items():
            data = make_dataset(problem, 50 if small else count, target=target, random_state=0)
            model = regressor(problem, random_state=0).fit(*data)
            sizes = {"n_samples": 50 if small else 5000, "n_trajectories": 2 if small else 100}
            report = reports[regressor.__name__] = evaluate(
                problem, model, optimum=False, **sizes, random_state=1
            )
        reports |= {"LQR": report.baselines["lqr"], "SDRE": report.baselines["sdre"]}
        labels = problem.name, f"{count:,}"
        for law, report in reports.items():
            costs = f"{report.cost_ratio:.4f}", f"{report.worst_cost_ratio:.4f}"
            row(*labels, law, format_r2(report.control_r2), stabilized_count(report), *costs)
            labels = "", ""


if __name__ == "__main__":
    main()
