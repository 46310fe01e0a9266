"""Write a .npy file frame by frame, without knowing the count beforehand."""

from typing import BinaryIO

import numpy as np

from jndenc.core.planes import Array


class NpyWriter:
    """Frames are stored as float32, unless they have named fields."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._shape: tuple[int, ...] = (0,)
        self._dtype = np.dtype("<f4")

    def _write_header(self) -> None:
        # NumPy pads the header so that the first dimension can grow in place.
        descr = np.lib.format.dtype_to_descr(self._dtype)
        header = {"descr": descr, "fortran_order": False, "shape": self._shape}
        np.lib.format.write_array_header_1_0(self._file, header)

    def append(self, frame: Array) -> None:
        self._shape = (self._shape[0] + 1, *frame.shape)
        if self._shape[0] == 1:
            if frame.dtype.names:
                self._dtype = frame.dtype
            self._write_header()
        self._file.write(np.ascontiguousarray(frame, self._dtype).data)

    def finish(self) -> None:
        self._file.seek(0)
        self._write_header()
