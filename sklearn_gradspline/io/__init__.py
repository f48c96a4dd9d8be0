"""From the files and objects that users hold to the arguments of `fit`. See docs/files.md."""

from ._alchemlyb import from_alchemlyb
from ._colvars import read_colvars
from ._pmf import write_colvars
from ._table import read_table
from ._umbrella import from_umbrella
from ._wham import read_wham

__all__ = [
    "from_alchemlyb",
    "from_umbrella",
    "read_colvars",
    "read_table",
    "read_wham",
    "write_colvars",
]
