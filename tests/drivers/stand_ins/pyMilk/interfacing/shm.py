"""A stand-in for pyMilk's SHM, on mapped files: one that is replaced leaves its readers behind."""

import os
from pathlib import Path

import numpy as np


class SHM:
    def __init__(self, fname, data=None, symcode=4):
        path = Path(os.environ["MILK_SHM_DIR"], f"{fname}.im.shm")
        self.symcode = symcode
        if data is not None:
            stored = self._encode(data)
            record = np.zeros((), [("cnt0", "u8"), ("data", stored.dtype, stored.shape)])
            record["data"] = stored
            draft = path.with_suffix(".draft")
            with draft.open("wb") as file:
                np.save(file, record[None])
            draft.replace(path)
        self._mapped = np.load(path, mmap_mode="r+")
        self.shape, self.nptype = self.get_data().shape, self._mapped["data"].dtype

    def get_counter(self):
        return int(self._mapped["cnt0"][0])

    def get_data(self):
        stored = np.array(self._mapped["data"][0])  # Its first index is x.
        return self._flipped(stored).T if self.symcode >= 4 else self._flipped(stored)

    def set_data(self, data):
        if data.dtype != self.nptype or data.shape != self.shape:
            raise ValueError("incompatible type or size")
        self._mapped["data"][0] = self._encode(data)
        self._mapped["cnt0"] += 1

    def close(self):
        self._mapped = None

    def _encode(self, data):
        return self._flipped(data.T if self.symcode >= 4 else data)

    def _flipped(self, image):
        return image[:: -1 if self.symcode & 1 else 1, :: -1 if self.symcode & 2 else 1]
