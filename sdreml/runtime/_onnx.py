"""Write a law as an ONNX graph."""

import itertools
import math
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .._graph.arithmetic import Group
from .._graph.operations import OPERATIONS
from .._graph.program import Program
from .._utils import Array
from .._utils.extras import import_extra
from .._utils.files import PathLike, write_atomically
from . import _onnx_functions as onnx_functions
from ._controller import Controller, FittedModel, deployment_of
from ._law import Law, Sized, as_single
from ._precision import check_single_precision

# Old enough for embedded runtimes, and it has every operator used here.
_OPSET, _IR_VERSION = 13, 7
# ONNX's names for the operations of a graph, where they differ from our name capitalised.
_OPERATORS = {"subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow"}
_OPERATORS |= {"minimum": "Min", "maximum": "Max", "negative": "Neg", "absolute": "Abs"}
_OPERATORS |= {"less": "Less", "less_equal": "LessOrEqual", "equal": "Equal"}


def export_onnx(model: FittedModel | Controller, path: PathLike) -> Path:
    """Write the control law as an ONNX model, in float32 with a free batch axis.

    The inputs are the state ``"x"`` (N, n) and whichever of these the law reads: the parameters
    ``"p"`` (N, k), the previous input ``"previous"`` (N, m), and the coefficients A, B, Q, R, N,
    each (N, ·, ·). With preview p is (N, preview + 1, k), and with a delay of d > 1 samples
    previous is (N, d, m). The output is ``"u"`` (N, m). Needs the ``onnx`` extra.

    Parameters
    ----------
    model : fitted regressor, gradient pipeline or Controller
    path : str or path-like

    Returns
    -------
    pathlib.Path
        The file written.
    """
    onnx = import_extra("onnx", "onnx")
    law, system = deployment_of(model)
    check_single_precision(law, system)
    proto = _Nodes(onnx, law).model()
    onnx.checker.check_model(proto)
    write_atomically(path, proto.SerializeToString())
    return Path(path)


class _Nodes:
    """Translates a law and its graphs into ONNX nodes. Its vectors have a batch axis."""

    def __init__(self, onnx: ModuleType, law: Law) -> None:
        self.onnx, self.law = onnx, law
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._names = (f"v{number}" for number in itertools.count())

    def model(self) -> Any:
        helper, law = self.onnx.helper, self.law
        u = law.run(self)
        self.nodes.append(helper.make_node("Identity", [u.name], ["u"]))
        *inputs, output = (
            helper.make_tensor_value_info(name, self.onnx.TensorProto.FLOAT, ["batch", *shape])
            for name, shape in {**law.input_shapes, "u": (law.n_controls,)}.items()
        )
        return helper.make_model(
            helper.make_graph(self.nodes, "controller", inputs, [output], self.constants),
            producer_name="sdreml",
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
        )

    def _node(self, op: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node whose inputs are names or constants, and return its output's name."""
        names = [item if isinstance(item, str) else self._constant(item) for item in inputs]
        output = next(self._names)
        self.nodes.append(self.onnx.helper.make_node(op, names, [output], **attributes))
        return output

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        return self._raw(array.astype(np.int64) if array.dtype.kind == "i" else as_single(array))

    def _raw(self, array: Array) -> str:
        name = f"c{len(self.constants)}"
        self.constants.append(self.onnx.numpy_helper.from_array(array, name))
        return name

    def _shaped(self, value: str, *shape: int) -> str:
        return self._node("Reshape", value, [0, *shape])

    def input(self, *, name: str) -> Sized:
        size = math.prod(self.law.input_shapes[name])
        return Sized(self._shaped(name, size), size)

    def linear(self, v: Sized, *, weight: Array, bias: Array) -> Sized:
        return Sized(self._node("Gemm", v.name, weight, bias, transB=1), len(weight))

    def scale(self, v: Sized, *, factor: Array, offset: Array) -> Sized:
        return Sized(self._node("Add", self._node("Mul", v.name, factor), offset), v.size)

    def take(self, v: Sized, *, index: Array) -> Sized:
        return Sized(self._node("Gather", v.name, index, axis=1), len(index))

    def clip(self, v: Sized, *, low: Array, high: Array) -> Sized:
        return Sized(self._node("Min", self._node("Max", v.name, low), high), v.size)

    def add(self, a: Sized, b: Sized) -> Sized:
        return Sized(self._node("Add", a.name, b.name), a.size)

    def multiply(self, a: Sized, b: Sized) -> Sized:
        return Sized(self._node("Mul", a.name, b.name), a.size)

    def concat(self, *parts: Sized) -> Sized:
        names, sizes = zip(*parts)
        return Sized(self._node("Concat", *names, axis=1), sum(sizes))

    def matvec(self, M: Sized, v: Sized) -> Sized:
        size = M.size // v.size
        factors = self._shaped(M.name, size, v.size), self._shaped(v.name, v.size, 1)
        return Sized(self._shaped(self._node("MatMul", *factors), size), size)

    def vecmat(self, M: Sized, v: Sized) -> Sized:
        size = M.size // v.size
        factors = self._shaped(v.name, 1, v.size), self._shaped(M.name, v.size, size)
        return Sized(self._shaped(self._node("MatMul", *factors), size), size)

    def activation(self, v: Sized, *, kind: str) -> Sized:
        if kind == "silu":
            return Sized(self._node("Mul", v.name, self._node("Sigmoid", v.name)), v.size)
        return Sized(self._node(kind.capitalize(), v.name), v.size)

    def slope(self, v: Sized, *, kind: str) -> Sized:
        return Sized(self._slope(v.name, kind), v.size)

    def solve(self, M: Sized, v: Sized) -> Sized:
        return Sized(self._solve(M.name, v.name, v.size), v.size)

    def graph(self, v: Sized, *, program: Program) -> Sized:
        return program.run(self, v, program.outputs)

    def iterate(self, v: Sized, *, program: Program, max_count: int) -> Sized:
        """Write a Loop, which goes on while any row of the batch does. The others do not change."""
        helper, types = self.onnx.helper, self.onnx.TensorProto
        count, goes_on, before, result = itertools.islice(self._names, 4)
        outer, self.nodes, rows = self.nodes, [], Sized(before, v.size)
        updated = self.graph(rows, program=program)
        if updated.size < v.size:
            updated = self.concat(updated, self.take(rows, index=np.arange(updated.size, v.size)))
        after = self._node("Where", self._is_positive(rows), updated.name, before)
        still_goes_on = self._any_is_positive(Sized(after, v.size))
        describe, shape = helper.make_tensor_value_info, ["batch", v.size]
        body = helper.make_graph(
            self.nodes,
            f"{result}_body",
            [
                describe(count, types.INT64, []),
                describe(goes_on, types.BOOL, []),
                describe(before, types.FLOAT, shape),
            ],
            [describe(still_goes_on, types.BOOL, []), describe(after, types.FLOAT, shape)],
        )
        self.nodes = outer
        return Sized(
            self._node("Loop", max_count, self._any_is_positive(v), v.name, body=body), v.size
        )

    def _is_positive(self, v: Sized) -> str:
        return self._node("Less", 0.0, self.take(v, index=np.array([0])).name)

    def _any_is_positive(self, v: Sized) -> str:
        marks = self._node("Where", self._is_positive(v), 1.0, 0.0)
        return self._node("Less", 0.0, self._node("ReduceSum", marks, keepdims=0))

    def load(self, inputs: Sized, constants: Array, n_slots: int) -> Sized:
        if not len(constants):
            return inputs
        # Where, with any condition on the inputs, broadcasts the constants along the batch axis.
        first = self.take(inputs, index=np.array([0])).name
        rows = (
            self._raw(constants[None].astype(np.float32))
            if np.isnan(constants).any()
            else constants[None]
        )
        tiled = self._node("Where", self._node("Less", first, 0.0), rows, rows)
        return self.concat(inputs, Sized(tiled, len(constants)))

    def apply(self, slots: Sized, group: Group) -> Sized:
        values = [self.read(slots, chosen) for chosen in group.arguments]
        results = self._operation(group.op, values[0].name, values[-1].name)
        return self.concat(slots, Sized(results, values[0].size))

    def read(self, slots: Sized, chosen: Array) -> Sized:
        return self.take(slots, index=chosen)

    def _operation(self, op: str, a: str, b: str) -> str:
        node = self._node
        match op:
            case "less" | "less_equal" | "equal":
                return node("Where", node(_OPERATORS[op], a, b), 1.0, 0.0)
            case "gate":
                return node("Where", node("Equal", a, 0.0), 0.0, b)
            case "minimum" | "maximum" | "sign":
                # A NaN must propagate, which ONNX runtimes do not guarantee.
                result = node("Sign", a) if op == "sign" else node(_OPERATORS[op], a, b)
                return node(
                    "Where", node("IsNaN", a), a, node("Where", node("IsNaN", b), b, result)
                )
            case "fmod":
                return node("Mod", a, b, fmod=1)
            case "expm1" | "log1p" | "erfc" | "arctan2":
                return getattr(onnx_functions, op)(node, *(a, b)[: OPERATIONS[op].arity])
        name = _OPERATORS.get(op, op.replace("arc", "a").capitalize())
        return node(name, *(a, b)[: OPERATIONS[op].arity])

    def _slope(self, v: str, kind: str) -> str:
        node = self._node
        if kind == "relu":
            return node("Relu", node("Sign", v))
        if kind == "tanh":
            value = node("Tanh", v)
            return node("Sub", 1.0, node("Mul", value, value))
        sigmoid = node("Sigmoid", v)
        if kind == "softplus":
            return sigmoid
        return node("Mul", sigmoid, node("Add", 1.0, node("Mul", v, node("Sub", 1.0, sigmoid))))

    def _solve(self, M: str, v: str, size: int) -> str:
        """Unroll Gauss–Jordan elimination, since ONNX has no linear solver."""
        node, shaped = self._node, self._shaped
        table = node("Concat", shaped(M, size, size), shaped(v, size, 1), axis=2)
        for k, unit in enumerate(np.eye(size)[:, :, None]):
            row, column = node("Gather", table, [k], axis=1), node("Gather", table, [k], axis=2)
            row = node("Div", row, node("Gather", row, [k], axis=2))
            others = node("Mul", node("Sub", table, node("Mul", column, row)), 1 - unit)
            table = node("Add", others, node("Mul", row, unit))
        return node("Gather", table, size, axis=2)
