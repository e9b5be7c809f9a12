"""The hardware's memory: a file that is valid whenever the process is killed.

Saves alternate between two checksummed slots, so a torn one leaves the one before. The file
never grows, so a full disk does not stop the hardware.
"""

import struct
import zlib
from pathlib import Path

from gpialign_hardware.sim.state import State
from gpialignd.errors import BadInput

SLOT_BYTES = 65536
_HEADER = struct.Struct("<QI")
_CHECKSUM = struct.Struct("<I")


class Memory:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._serial = 0

    def recall(self, fresh: State) -> State:
        """The state last saved. If there is no file yet, start one that holds ``fresh``."""
        try:
            if not self._path.exists():
                self._create(fresh)
            with self._path.open("rb") as file:
                saves = [save for _ in range(2) if (save := _unpack(file.read(SLOT_BYTES)))]
            self._serial, text = max(saves)
            state = State.model_validate_json(text)
        except OSError as error:
            raise BadInput(f"cannot use memory_file {self._path}: {error.strerror}") from error
        except ValueError as error:
            raise BadInput(f"{self._path} is not a memory file of the simulator") from error
        if state.bench != fresh.bench:
            raise BadInput(f"{self._path} remembers the {state.bench} bench, not {fresh.bench}")
        if state.seed != fresh.seed:
            raise BadInput(f"{self._path} remembers seed {state.seed}, not seed {fresh.seed}")
        return state

    def save(self, state: State) -> None:
        serial = self._serial + 1
        with self._path.open("r+b") as file:
            file.seek(serial % 2 * SLOT_BYTES)
            file.write(_pack(serial, state))
        self._serial = serial

    def _create(self, state: State) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_name(self._path.name + ".new")
        draft.write_bytes(_pack(0, state).ljust(2 * SLOT_BYTES, b"\0"))
        draft.replace(self._path)


def _pack(serial: int, state: State) -> bytes:
    text = state.model_dump_json().encode()
    record = _HEADER.pack(serial, len(text)) + text
    return _CHECKSUM.pack(zlib.crc32(record)) + record


def _unpack(slot: bytes) -> tuple[int, bytes] | None:
    if len(slot) < SLOT_BYTES:
        return None
    serial, length = _HEADER.unpack_from(slot, _CHECKSUM.size)
    record = slot[_CHECKSUM.size :][: _HEADER.size + length]
    intact = slot.startswith(_CHECKSUM.pack(zlib.crc32(record)))
    return (serial, record[_HEADER.size :]) if intact else None
