"""Write a law as an ONNX graph."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._graph.operations import OPERATIONS
from .._graph.program import Program
from .._utils.extras import import_extra
from .._utils.files import PathLike, write_atomically
from ._controller import deployment_of
from ._law import Law, Step, as_single

# Old enough for embedded runtimes, and it has every operator used here.
_OPSET, _IR_VERSION = 13, 7
# ONNX's names for the operations of a graph, where they are not ours with a capital.
_OPERATORS = {"subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow"}
_OPERATORS |= {"minimum": "Min", "maximum": "Max", "negative": "Neg", "absolute": "Abs"}
_OPERATORS |= {"less": "Less", "less_equal": "LessOrEqual", "equal": "Equal"}


def export_onnx(model: Any, path: PathLike) -> Path:
    """Write the control law as an ONNX model, in float32 with a free batch axis.

    The inputs are ``"x"`` (N, n), for a family ``"p"`` (N, k), and
    those of ``"A"``, ``"B"``, ``"Q"``, ``"R"``, ``"N"`` that
    the law reads, each (N, ·, ·). The output is ``"u"`` (N, m).
    Needs the ``onnx`` extra.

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
    proto = _Graph(onnx).build(deployment_of(model).law)
    onnx.checker.check_model(proto)
    write_atomically(path, proto.SerializeToString())
    return Path(path)


class _Graph:
    def __init__(self, onnx: Any) -> None:
        self.onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def build(self, law: Law) -> Any:
        helper = self.onnx.helper
        values: list[str] = []
        for step in law.steps:
            sizes = [law.steps[source].size for source in step.sources]
            values.append(self._translate(step, [values[i] for i in step.sources], sizes))
        self.nodes.append(helper.make_node("Identity", [values[-1]], ["u"]))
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
        output = f"v{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(op, names, [output], **attributes))
        return output

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype(np.int64) if array.dtype.kind == "i" else as_single(array)
        name = f"c{len(self.constants)}"
        self.constants.append(self.onnx.numpy_helper.from_array(array, name))
        return name

    def _shaped(self, value: str, *shape: int) -> str:
        return self._node("Reshape", value, [0, *shape])

    def _translate(self, step: Step, sources: list[str], sizes: list[int]) -> str:
        node, shaped, size = self._node, self._shaped, step.size
        if step.op == "input":
            return shaped(step.data["name"], size)
        a, b, inner = sources[0], sources[-1], sizes[-1]
        match step.op, step.data:
            case "linear", {"weight": weight, "bias": bias}:
                return node("Gemm", a, weight, bias, transB=1)
            case "scale", {"factor": factor, "offset": offset}:
                return node("Add", node("Mul", a, factor), offset)
            case "take", {"index": index}:
                return node("Gather", a, index, axis=1)
            case "clip", {"low": low, "high": high}:
                return node("Min", node("Max", a, low), high)
            case "add" | "multiply", _:
                return node("Add" if step.op == "add" else "Mul", a, b)
            case "concat", _:
                return node("Concat", *sources, axis=1)
            case "matvec", _:
                return shaped(node("MatMul", shaped(a, size, inner), shaped(b, inner, 1)), size)
            case "vecmat", _:
                return shaped(node("MatMul", shaped(b, 1, inner), shaped(a, inner, size)), size)
            case "graph", data:
                return self._graph(a, Program(n_inputs=inner, **data))
            case "solve", _:
                return self._solve(a, b, size)
            case "activation", {"kind": "silu"}:
                return node("Mul", a, node("Sigmoid", a))
            case "activation", {"kind": kind}:
                return node(kind.capitalize(), a)
        return self._slope(a, step.data["kind"])

    def _graph(self, source: str, program: Program) -> str:
        """Each group of operations reads the slots so far, and appends its results to them."""
        node, slots = self._node, source
        if len(program.constants):
            # A product with zeros gives the constants the batch's length.
            zeros = np.zeros((len(program.constants), program.n_inputs))
            constants = np.nan_to_num(program.constants, nan=0, posinf=np.inf, neginf=-np.inf)
            slots = node("Concat", source, node("Gemm", source, zeros, constants, transB=1), axis=1)
        for op, _, arguments in program.groups:
            values = [node("Gather", slots, index, axis=1) for index in arguments]
            slots = node("Concat", slots, self._operation(op, values[0], values[-1]), axis=1)
        return node("Gather", slots, program.outputs, axis=1)

    def _operation(self, op: str, a: str, b: str) -> str:
        node = self._node
        match op:
            case "less" | "less_equal" | "equal":
                return node("Where", node(_OPERATORS[op], a, b), 1.0, 0.0)
            case "gate":
                return node("Where", node("Equal", a, 0.0), 0.0, b)
            case "expm1":
                half = node("Mul", a, 0.5)
                return node("Mul", node("Mul", node("Sinh", half), node("Exp", half)), 2.0)
            case "log1p":
                return node("Log", node("Add", a, 1.0))
            case "arctan2":
                half_turn = node("Where", node("Less", a, 0.0), -np.pi, np.pi)
                angle = node("Atan", node("Where", node("Equal", a, 0.0), 0.0, node("Div", a, b)))
                return node("Add", angle, node("Where", node("Less", b, 0.0), half_turn, 0.0))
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
