"""A stand-in for pyMilk's SHM, on mapped files: one that is replaced leaves its readers behind."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np

_MARKS = [("cnt0", "u8"), ("cnt1", "u8"), ("write", "u1")]


class SHM:
    def __init__(self, fname, data=None, symcode=4):
        path = Path(os.environ["MILK_SHM_DIR"], f"{fname}.im.shm")
        self.symcode = symcode
        if data is not None:
            stored = self._encode(data)
            record = np.zeros((), [*_MARKS, ("data", stored.dtype, stored.shape)])
            record["data"] = stored
            draft = path.with_suffix(".draft")
            with draft.open("wb") as file:
                np.save(file, record[None])
            draft.replace(path)
        self._mapped = np.load(path, mmap_mode="r+")
        self.IMAGE = SimpleNamespace(md=self._mapped.view(np.recarray)[0])
        self.shape, self.nptype = self.get_data().shape, self._mapped["data"].dtype

    def get_counter(self):
        return int(self._mapped["cnt0"][0])

    def get_data(self, copy=True):
        stored = np.array(self._mapped["data"][0], copy=copy)  # Its first index is x.
        return self._turned(self._flipped(stored))

    def set_data(self, data):
        if data.dtype != self.nptype or data.shape != self.shape:
            raise ValueError("incompatible type or size")
        self.IMAGE.md.write = 1
        self._mapped["data"][0] = self._encode(data)
        self.IMAGE.md.write = 0
        self.IMAGE.md.cnt0 += 1

    def close(self):
        self._mapped = None

    def _encode(self, data):
        return self._flipped(self._turned(data))

    def _turned(self, image):
        return np.swapaxes(image, 0, 1) if self.symcode >= 4 else image

    def _flipped(self, image):
        return image[:: -1 if self.symcode & 1 else 1, :: -1 if self.symcode & 2 else 1]
