"""Reading MATLAB files, with errors that name the file."""

from pathlib import Path
from typing import Any


def read_mat(path: Path) -> dict[str, Any]:
    """The variables in a .mat file. Structs become dictionaries."""
    from scipy.io import loadmat

    with path.open("rb") as file:
        try:
            variables = loadmat(file, simplify_cells=True)
        except NotImplementedError as error:
            raise ValueError(f"{path} is in MATLAB's 7.3 format; save it again with -v7") from error
        except MemoryError:
            raise
        except Exception as error:  # What SciPy raises depends on where the damage is.
            raise ValueError(f"{path} is not a MATLAB file, or is damaged: {error}") from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}
