"""
Pipelines and cross-validation
==============================

Cross-validate a pipeline that carries gradient labels through a scaler and a PCA.
"""

import argparse

import sklearn
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.preprocessing import StandardScaler

from sdreml import ValueFunctionRegressor, evaluate, make_dataset, make_gradient_pipeline
from sdreml.metrics import control_r2_scorer, gradient_r2_scorer
from sdreml.problems import rigid_body

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a quick run at toy sizes")
small = parser.parse_args().small

# Metadata routing passes each fold's grad_y to the scorers as well as to fit.
sklearn.set_config(enable_metadata_routing=True)

problem = rigid_body()
X, y, grad_y = make_dataset(problem, 100 if small else 1000, random_state=0)
regressor = ValueFunctionRegressor(problem, epochs=3 if small else 100, random_state=0)
pipeline = make_gradient_pipeline(StandardScaler(), PCA(), regressor)

scoring = {"value": "r2", "gradient": gradient_r2_scorer, "control": control_r2_scorer}
scores = cross_validate(pipeline, X, y, params={"grad_y": grad_y}, scoring=scoring, cv=3)
for name in scoring:
    print(f"{name:>8} r² by fold: {scores[f'test_{name}'].round(6)}")

grid = {"valuefunctionregressor__architecture": ["mlp", "sdre"]}
search = GridSearchCV(pipeline, grid, scoring=control_r2_scorer, cv=3).fit(X, y, grad_y=grad_y)
print(f"Control r² of mlp and sdre: {search.cv_results_['mean_test_score'].round(6)}\n")
print(evaluate(problem, search.best_estimator_, n_trajectories=3 if small else 50, random_state=0))
