"""The values of ``architecture=``: one module or folder for each, which defines ``FAMILY``.

`_interface.py` says what one must offer.
"""

from __future__ import annotations

import pkgutil
from importlib import import_module

from ._interface import Family

_NAMES = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]
FAMILIES: dict[str, Family] = {name: import_module(f".{name}", __name__).FAMILY for name in _NAMES}
