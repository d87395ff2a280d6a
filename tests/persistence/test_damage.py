"""A damaged or oversized file raises ValueError when it is opened."""

import copy
import json
import random
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from sdreml import Certificate, load, load_controller

DATA = Path(__file__).parents[1] / "data"
N_TRIALS = 60
JUNK = [
    "text",
    {"$strings": ["a", "b"]},
    10**9,
    -1,
    0,
    1.5,
    None,
    True,
    [],
    {},
    [[]],
    {"$float": "nan"},
]


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(members.pop("sdreml.json")), members


def written(path, manifest, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in {"sdreml.json": json.dumps(manifest), **members}.items():
            archive.writestr(name, data)
    return path


def with_steps(steps, path):
    law = {"n_states": 1, "n_controls": 1, "parameters": None, "steps": steps}
    manifest = {"format": "sdreml", "version": 2, "law": law, "problem": None, "estimator": None}
    return written(path / "law", manifest, {})


X_STEP = {"op": "input", "sources": [], "name": "x"}


def test_vectors_that_keep_doubling(tmp_path):
    steps = [X_STEP, *({"op": "concat", "sources": [i, i]} for i in range(21))]
    with pytest.raises(ValueError, match="beyond the limit"):
        load_controller(with_steps([*steps, {"op": "matvec", "sources": [21, 21]}], tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, 10_001])
def test_no_steps_or_too_many(count, tmp_path):
    steps = [X_STEP, *[{"op": "add", "sources": [0, 0]}] * count][:count]
    with pytest.raises(ValueError, match="steps, not 1 to 10,000"):
        load_controller(with_steps(steps, tmp_path))


def places(tree):
    for key in tree if isinstance(tree, dict) else range(min(len(tree), 30)):
        if key != "history":
            yield tree, key
            if isinstance(tree[key], dict | list) and key != "$strings":
                yield from places(tree[key])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "version1/feedback_mlp_constant",
        "version1/pipeline",
        "version2/control_optimal_periodic",
        "version2/self_contained",
        "version2/family",
        "version3/sampled",
        "version3/certificate",
        "version4/certificate",
        "version4/certificate_sampled",
        "version4/certificate_on_limit",
        "version4/filtered",
        "version4/bounded",
    ],
)
def test_junk_anywhere_is_refused_on_opening_or_is_harmless(name, tmp_path):
    original, members = members_of(DATA / f"{name}.sdreml")
    rng, n_refused = random.Random(0), 0
    for _ in range(N_TRIALS):
        manifest = copy.deepcopy(original)
        tree, key = rng.choice(list(places(manifest)))
        tree[key] = rng.choice([*JUNK, {"$array": rng.choice(sorted(members))}])
        path = written(tmp_path / "model", manifest, members)
        try:
            controller = load_controller(path)
        except ValueError:
            n_refused += 1
            continue
        p = [np.ones(controller.n_parameters)] * bool(controller.n_parameters)
        with suppress(ValueError):  # p may be outside its box
            u = controller(
                np.zeros(controller.n_states), *p, previous=np.zeros(controller.n_controls)
            )
            assert u.shape == (controller.n_controls,)
        with suppress(ValueError):
            model = load(path)
            if isinstance(model, Certificate):
                assert model.contains(np.zeros((3, 2))).shape == (3,)
            else:
                model.predict(np.zeros((1, model.n_features_in_)))
    assert n_refused > N_TRIALS / 10
