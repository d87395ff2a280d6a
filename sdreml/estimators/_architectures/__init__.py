"""The values of ``architecture=``: one module or folder for each, which defines ``KIND``.

`_interface.py` defines the interface that each implements.
"""

import pkgutil
from importlib import import_module

from ._interface import ArchitectureKind

_NAMES = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
KINDS: dict[str, ArchitectureKind] = {
    name: import_module(f".{name}", __name__).KIND for name in _NAMES
}
