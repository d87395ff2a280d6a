"""A private copy of a user's torch module. A user who passes one has already imported torch."""

import copy
import importlib
import io
import warnings
from inspect import Parameter, Signature
from typing import Any

import cloudpickle

from .signatures import signature_of


def _torch() -> Any:
    return importlib.import_module("torch")


class ModuleCopy:
    """The module in evaluation mode, from float64 tensors to a float64 tensor.

    It computes in float64 too, unless it holds float32 constants, as a traced module may.
    """

    def __init__(self, module: Any) -> None:
        module = getattr(module, "_orig_mod", module)  # what torch.compile wrapped
        self.signature = _signature_of_forward(module)
        self._dtype = _torch().float64
        self._module = _copied(module).cpu().eval()
        _convert(self._module, self._dtype)
        _freeze(self._module)

    def __call__(self, *tensors: Any, **named: Any) -> Any:
        try:
            return self._forward(tensors, named)
        except RuntimeError as error:
            mixes_types = all(word in str(error).lower() for word in ("float", "double"))
            if self._dtype is not _torch().float64 or not mixes_types:
                raise
        self._dtype = _torch().float32
        _convert(self._module, self._dtype)
        return self._forward(tensors, named)

    def _forward(self, tensors: tuple[Any, ...], named: dict[str, Any]) -> Any:
        # Pass copies, so that autograd allows the module to modify them in place.
        value = self._module(
            *(tensor.to(self._dtype, copy=True) for tensor in tensors),
            **{name: tensor.to(self._dtype, copy=True) for name, tensor in named.items()},
        )
        if not isinstance(value, _torch().Tensor):
            raise TypeError(f"forward must return one tensor; got {type(value).__name__}")
        return value.double()

    def __getstate__(self) -> bytes:
        # Plain pickle cannot serialise a class that was defined in a notebook.
        file = io.BytesIO()
        _Pickler(file).dump({**vars(self), "_module": _copied(self._module)})
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


def _signature_of_forward(module: Any) -> Signature:
    schema = getattr(module.forward, "schema", None)
    if schema is None:
        return signature_of(module.forward)
    return Signature(
        [
            Parameter(
                argument.name.partition(".")[0],  # the tracer may number them, as in "input.1"
                Parameter.POSITIONAL_OR_KEYWORD,
                default=argument.default_value if argument.has_default_value() else Parameter.empty,
            )
            for argument in schema.arguments[1:]
        ]
    )


def _loose_tensors(module: Any) -> list[tuple[Any, str, Any]]:
    """Return (submodule, name, tensor) for each tensor that is not a parameter or a buffer."""
    return [
        (part, name, value)
        for part in module.modules()
        for name, value in vars(part).items()
        if isinstance(value, _torch().Tensor) and value.is_floating_point()
    ]


def _copied(module: Any) -> Any:
    # deepcopy fails on a non-leaf tensor, such as the weight that weight_norm stores.
    tensors = [*(value for _, _, value in _loose_tensors(module)), *module.buffers()]
    memo = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
    with _torch().no_grad():
        return copy.deepcopy(module, memo)


def _convert(module: Any, dtype: Any) -> None:
    with _torch().no_grad():
        module.to(dtype)
    for part, name, value in _loose_tensors(module):
        vars(part)[name] = value.detach().cpu().to(dtype)


def _freeze(module: Any) -> None:
    """Make the weights constant. Parametrised weights are evaluated, so that they pickle."""
    for parameter in module.parameters():
        parameter.detach_()
    for part in list(module.modules()):
        if _torch().nn.utils.parametrize.is_parametrized(part):
            # remove_parametrizations would change the class, which the user's module shares.
            weights = {name: getattr(part, name).detach() for name in part.parametrizations}
            part.__class__ = type(part).__base__
            del part.parametrizations
            for name, weight in weights.items():
                part.register_buffer(name, weight)


class _Pickler(cloudpickle.Pickler):
    """Pickle TorchScript modules through torch.jit.save, since they need that format."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, _torch().jit.ScriptModule):
            return super().reducer_override(value)
        file = io.BytesIO()
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            _torch().jit.save(value, file)
        return _load_script, (file.getvalue(),)


def _load_script(saved: bytes) -> Any:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return _torch().jit.load(io.BytesIO(saved))
