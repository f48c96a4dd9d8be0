"""Read and write the multi-column grid files of Colvars and PLUMED. See docs/files.md."""

from ._colvars import read_colvars, write_colvars

__all__ = ["read_colvars", "write_colvars"]
