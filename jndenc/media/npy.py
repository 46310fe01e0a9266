"""Write a float32 .npy file frame by frame, without knowing the count beforehand."""

from typing import BinaryIO

import numpy as np

from jndenc.core.planes import Array


class NpyWriter:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._shape: tuple[int, ...] = (0,)

    def _write_header(self) -> None:
        # NumPy pads the header so that the first dimension can grow in place.
        header = {"descr": "<f4", "fortran_order": False, "shape": self._shape}
        np.lib.format.write_array_header_1_0(self._file, header)

    def append(self, frame: Array) -> None:
        self._shape = (self._shape[0] + 1, *frame.shape)
        if self._shape[0] == 1:
            self._write_header()
        self._file.write(np.ascontiguousarray(frame, "<f4").data)

    def finish(self) -> None:
        self._file.seek(0)
        self._write_header()
