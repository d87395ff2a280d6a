__version__="0.1.0"
from .riccati import *
from .sdre import *
from .problems import ControlProblem
from .closed_loop import *
from .datasets import *
from .runtime import *
