"""Export a law as C99."""

from pathlib import Path

from .._utils.files import PathLike, write_atomically
from ._c_names import check_c_name
from ._c_writer import CWriter
from ._controller import Controller, FittedModel, deployment_of
from ._precision import check_single_precision


def export_c(
    model: FittedModel | Controller, directory: PathLike, name: str = "controller"
) -> tuple[Path, Path]:
    """Write the control law as ``name.h`` and ``name.c``.

    The code is C99 in single precision. It needs only ``math.h``, allocates nothing and has no
    mutable globals. It defines ``void name(const float *x, ..., float *u)``, where the dots
    stand for any further arguments: the parameters p of a family, the previous input of a sampled
    law, and whichever of the coefficients A, B, Q, R, N the law reads. A self-contained law reads
    no coefficients. The header lists the arguments.

    ``int name_checked(...)`` takes the same arguments, and also returns the flags of
    :meth:`Controller.status`.

    Parameters
    ----------
    model : fitted regressor, gradient pipeline or Controller
    directory : str or path-like
        Created if it does not exist.
    name : str
        A C identifier, for the function and the files.

    Returns
    -------
    header, source : pathlib.Path

    See Also
    --------
    Controller.compile : Builds this code, and calls it from Python.
    export_onnx : The same law as an ONNX graph.

    Examples
    --------
    >>> from sdreml import export_c, lqr_controller
    >>> from sdreml.problems import van_der_pol
    >>> controller = lqr_controller(van_der_pol(), safety_filter=True)
    >>> header, source = export_c(controller, "firmware", name="damper")
    >>> "void damper(const float *x, float *u);" in header.read_text()
    True
    """
    check_c_name(name)
    law, system = deployment_of(model)
    check_single_precision(law, system)
    title = system.source.name if system else None
    writer = CWriter(law, name)
    header, source = Path(directory) / f"{name}.h", Path(directory) / f"{name}.c"
    header.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(source, writer.source().encode("ascii"))
    write_atomically(header, writer.header(title).encode("ascii"))
    return header, source
