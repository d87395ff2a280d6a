import io
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import preprocessing as prep
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from skorch.callbacks import GradientNormClipping
from systems import REGRESSORS, fitted, linear, pendulum, smooth_data, states, varying

from sdreml import (
    ControlProblem,
    ValueFunctionRegressor,
    load,
    load_controller,
    make_dataset,
    make_gradient_pipeline,
    problems,
    save,
)

VERSION_1 = Path(__file__).parents[1] / "data" / "version1"
SAMPLE = VERSION_1 / "value_sdre.sdreml"
METHODS = ("predict", "predict_gradient", "predict_control")
each_reader = pytest.mark.parametrize("read", [load, load_controller])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.sdreml"


def assert_same(restored, model, X):
    for method in METHODS:
        assert_array_equal(getattr(restored, method)(X), getattr(model, method)(X))


@pytest.mark.slow
@pytest.mark.parametrize("target", REGRESSORS)
@pytest.mark.parametrize("architecture", ["sdre", "mlp"])
@pytest.mark.parametrize(
    ("problem", "is_stored"),
    [
        (problems.burgers(12, viscosity=0.2, control_bounds=(None, [1, np.inf])), True),
        (problems.cart_pole(length=np.float32(0.7)), True),
        (linear(equilibrium=([0.1, 0], 2), control_bounds=(0, 3), name='é "*/'), True),
        (varying(), False),
        (pendulum(), False),
    ],
)
def test_round_trip(problem, is_stored, architecture, target, path):
    model, X = fitted(problem, target, architecture=architecture), states(problem)
    save(model, path)
    given = None if is_stored else problem
    restored = load(path, given)
    assert type(restored) is type(model)
    assert restored.get_params() == model.get_params()
    assert list(restored.history_) == list(model.history_)
    assert_same(restored, model, X)
    assert_array_equal(load_controller(path, given)(X), model.to_controller()(X))

    data = make_dataset(problem, 100, target=target, random_state=0)
    for item in (model, restored):
        item.set_params(warm_start=True).fit(*data)
    assert_same(restored, model, X)


@pytest.mark.parametrize("architecture", ["sdre", "mlp"])
def test_pipeline_with_column_names(architecture, path):
    problem = problems.cart_pole()
    X, y, grad = make_dataset(problem, 60, random_state=0)
    table = pd.DataFrame(X, columns=["p", "θ", "$array", "ω"])
    steps = prep.RobustScaler().set_output(transform="pandas"), prep.MinMaxScaler(), PCA()
    regressor = ValueFunctionRegressor(problem, architecture=architecture, epochs=3, width=8)
    pipeline = make_gradient_pipeline(*steps, regressor).fit(table, y, grad)
    save(pipeline, path)
    assert_same(load(path), pipeline, table)
    assert load(path).feature_names_in_.tolist() == list(table)
    assert_array_equal(load_controller(path)(X), pipeline.to_controller()(X))


@pytest.mark.parametrize("seed", [np.random.RandomState(1), np.random.default_rng(1), np.int64(1)])
def test_model_without_a_problem(seed, path):
    X, y, grad = smooth_data()
    model = ValueFunctionRegressor(epochs=2, width=8, random_state=seed).fit(X, y, grad)
    save(model, path)
    restored = load(path)
    assert_array_equal(restored.predict_gradient(X), model.predict_gradient(X))
    assert_array_equal(restored.fit(X, y).predict(X), model.fit(X, y).predict(X))
    with pytest.raises(ValueError, match="no control law"):
        load_controller(path)


def test_bounds_of_the_problem_apply_to_a_law_fitted_without_one(path):
    problem = varying(control_bounds=(-0.5, 1))
    data = make_dataset(problem, 50, target="control", random_state=0)
    model = REGRESSORS["control"](epochs=5, width=8, random_state=0).fit(*data)
    save(model, path)
    assert_allclose(load_controller(path, problem)(data[0]), model.predict(data[0]).clip(-0.5, 1))
    with pytest.raises(ValueError, match="problem has 2 states"):
        load_controller(path, linear())


def test_what_a_file_cannot_store_raises_or_warns(path):
    with pytest.raises(NotFittedError):
        save(ValueFunctionRegressor(), path)
    with pytest.raises(TypeError, match="model must be"):
        save(path, fitted(linear(), "value"))
    doubled = make_gradient_pipeline(
        prep.FunctionTransformer(lambda X: 2 * X), fitted(linear(), "value")
    ).fit(*make_dataset(linear(), 20, random_state=0))
    with pytest.raises(TypeError, match="FunctionTransformer.*to_controller"):
        save(doubled, path)
    assert not path.exists()
    save(doubled.to_controller(), path)
    assert_array_equal(load_controller(path)([0.1, 0.2]), doubled.to_controller()([0.1, 0.2]))
    with pytest.warns(UserWarning, match="callbacks"):
        save(fitted(linear(), "value", callbacks=[GradientNormClipping(1)]), path)


@each_reader
def test_problem_of_callables_is_passed_again_and_checked(read, path):
    def problem(stiffness=1.0, R=1.0, **options):
        def A(x):
            return [[0, 1], [stiffness * x[0] ** 2, 0]]

        return ControlProblem(A, [0, 1], 1, R, (-1, 1), **options)

    save(fitted(problem(), "value", features="coefficients"), path)
    assert read(path, problem()) is not None
    with pytest.raises(ValueError, match="Pass that problem again"):
        read(path)
    for changed, where in [
        (problem(stiffness=1.001), r"A\[1, 0\]"),
        (problem(R=2), r"R\[0, 0\]"),
        (problem(control_bounds=(-1, 1)), "control_bounds"),
        (problem(equilibrium=([0.1, 0], 0)), "equilibrium"),
        (varying(), "3 states"),
    ]:
        with pytest.raises(ValueError, match=f"problem differs.*{where}"):
            read(path, changed)


@pytest.mark.slow
def test_controller_loads_without_torch():
    code = (
        f"import sys, sdreml; c = sdreml.load_controller({str(SAMPLE)!r}); c([0.1] * c.n_states);"
        "print(*{'torch', 'sklearn', 'skorch', 'optuna'} & set(sys.modules), end='')"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout == b""
    )


@pytest.mark.parametrize("stage", ["fsync", "replace"])
def test_failed_write_leaves_the_old_file(stage, path, monkeypatch):
    def fail(*arguments):
        raise OSError("No space left on device")

    path.write_bytes(SAMPLE.read_bytes())
    monkeypatch.setattr(os, stage, fail)
    with pytest.raises(OSError, match="No space"):
        save(fitted(linear(), "control"), path)
    assert path.read_bytes() == SAMPLE.read_bytes()
    assert list(path.parent.iterdir()) == [path]


def rewrite(path, manifest=lambda content: None, members=(), **options):
    with zipfile.ZipFile(SAMPLE) as source, zipfile.ZipFile(path, "w", **options) as copy:
        content = json.loads(source.read("sdreml.json"))
        manifest(content)
        parts = {name: source.read(name) for name in source.namelist()}
        for name, data in {**parts, "sdreml.json": json.dumps(content), **dict(members)}.items():
            copy.writestr(name, data)


@each_reader
def test_truncated_file(read, path):
    data = SAMPLE.read_bytes()
    for size in (1, 10, 100, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match="cut short"):
            read(path)
    path.write_bytes(b"")
    with pytest.raises(ValueError, match="is empty"):
        read(path)


@each_reader
def test_foreign_and_newer_files(read, path):
    buffer = io.BytesIO()
    np.savez(buffer, weights=np.ones(3))
    for data in (buffer.getvalue(), b"\x80\x04K\x01.", b'{"format": "sdreml"}'):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="not an sdreml model file"):
            read(path)
    rewrite(path, lambda content: content.update(version=5))
    with pytest.raises(ValueError, match="version 5, newer.*Upgrade"):
        read(path)


@pytest.mark.slow
def test_a_changed_byte_is_refused_or_harmless(path):
    data, x = SAMPLE.read_bytes(), np.full(12, 0.3)
    expected, messages = load_controller(SAMPLE)(x), []
    for position in np.random.default_rng(0).choice(len(data), 300, replace=False):
        changed = bytearray(data)
        changed[position] ^= 0x55
        path.write_bytes(changed)
        try:
            assert_array_equal(load_controller(path)(x), expected)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 200
    assert all("damaged" in message for message in messages)


@each_reader
def test_absurd_sizes_and_pickles_are_refused(read, path):
    huge, pickled = io.BytesIO(), io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(huge, header)
    np.save(pickled, np.array([{}]), allow_pickle=True)
    for change, message in [
        ({"members": {"0.npy": huge.getvalue()}}, "declares the size"),
        ({"members": {"0.npy": pickled.getvalue()}}, "only numbers"),
        ({"members": {"0.npy": bytes(10**7)}, "compression": zipfile.ZIP_DEFLATED}, "absurd size"),
        (
            {"manifest": lambda c: c["problem"]["built_in"]["arguments"].update(n_nodes=10**6)},
            "absurd",
        ),
        ({"manifest": lambda c: c["problem"]["built_in"].update(name="os.system")}, "damaged"),
    ]:
        rewrite(path, **change)
        with pytest.raises(ValueError, match=message):
            read(path)


def test_repacked_file_opens(path):
    rewrite(path, compression=zipfile.ZIP_DEFLATED)
    assert_same(load(path), load(SAMPLE), np.full((1, 12), 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("name", json.loads((VERSION_1 / "expected.json").read_text()))
def test_version_1_files_still_open(name):
    """These files represent models that users have saved. Never regenerate them."""
    expected = json.loads((VERSION_1 / "expected.json").read_text())[name]
    X, file = np.array(expected.pop("X")), VERSION_1 / f"{name}.sdreml"
    given = {"value_callables": varying(control_bounds=(-2, 2)), "feedback_factorized": pendulum()}
    problem = given.get(name)
    for method, values in expected.items():
        if method == "controller":
            found = load_controller(file, problem)(X)
        else:
            found = getattr(load(file, problem), method)(X)
        assert_allclose(found, values, rtol=1e-6, atol=1e-9)
