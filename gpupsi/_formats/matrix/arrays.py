"""NumPy's .npy and .npz files, and SciPy's sparse .npz. None is ever unpickled."""

import contextlib
import io
import tokenize
import zipfile
import zlib
from collections.abc import Iterator

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._model.matrices import Matrix
from gpupsi._text import too_large

_DAMAGE = (ValueError, TypeError, KeyError, EOFError, OSError, SyntaxError, RuntimeError, AttributeError)


@contextlib.contextmanager
def _as(saver: str) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, tokenize.TokenError) as error:
        raise ModelError(
            f"this is not a matrix of numbers ({str(error)[:80]}). Save it with {saver}."
        ) from None


def read_npy(data: bytes) -> Matrix:
    with _as("numpy.save"):
        return Matrix(np.lib.format.read_array(io.BytesIO(data), allow_pickle=False))


def read_npz(data: bytes) -> Matrix:
    from scipy import sparse

    with _as("scipy.sparse.save_npz"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if sum(member.file_size for member in archive.infolist()) > _limits.MATRIX_BYTES:
            raise too_large(_limits.MATRIX_BYTES)
        if "header.npy" in names:
            raise ModelError("this holds samples, not a matrix. Open it with read_samples.")
        if "format.npy" not in names:
            if len(names) != 1:
                raise ModelError(f"this holds {len(names)} arrays. Save the matrix by itself.")
            return read_npy(archive.read(names[0]))
        matrix = sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
        return Matrix(matrix)
