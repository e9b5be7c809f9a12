import subprocess
import sys

import numpy as np
import pytest

from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.memory import SLOT_BYTES
from gpialignd.errors import BadInput
from tests.sim.rig import poke

BUSY_BENCH = """
import itertools, sys
import numpy as np
from gpialign_hardware.sim import Bench, SimOptions

bench = Bench(SimOptions(memory_file=sys.argv[1]))
for count in itertools.count(1):
    bench.write_dm(np.full((64, 64), count * 1e-9))
    if count == 50:
        print("busy", flush=True)
"""


@pytest.fixture
def options(tmp_path):
    return SimOptions(memory_file=tmp_path / "state" / "bench")


def test_a_new_bench_finds_the_hardware_as_it_was_left(options):
    bench = Bench(options)
    bench.move("ifs_m1_tip", 1)
    bench.move("ifs_m1_tip", 0.999)
    bench.select(source="flood")
    bench.write_dm(poke(3, 4))
    left = bench.control({"temperature_c": 2, "misalign": {"seed": 5, "percent": 1}})
    restarted = Bench(options)
    assert restarted.control({}) == left
    np.testing.assert_array_equal(restarted.read_dm(), poke(3, 4))


def test_a_killed_process_leaves_a_whole_state(options):
    command = [sys.executable, "-c", BUSY_BENCH, options.memory_file]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.kill()
    bench = Bench(options)
    moves = bench.control({})["moves"]
    assert moves >= 50
    assert (bench.read_dm() == moves * 1e-9).all()


def test_a_torn_save_leaves_the_one_before(options):
    bench = Bench(options)
    bench.move("apodizer_x", 0.1)
    before = options.memory_file.read_bytes()
    bench.move("apodizer_x", 0.2)
    after = options.memory_file.read_bytes()
    options.memory_file.write_bytes(after[: SLOT_BYTES // 4] + before[SLOT_BYTES // 4 :])
    assert Bench(options).position("apodizer_x") == 0.1


def test_some_other_file_is_refused_and_left_alone(tmp_path):
    notes = tmp_path / "notes"
    notes.write_text("keep me")
    with pytest.raises(BadInput, match="not a memory file"):
        Bench(SimOptions(memory_file=notes))
    assert notes.read_text() == "keep me"
    with pytest.raises(BadInput, match="cannot use memory_file"):
        Bench(SimOptions(memory_file=tmp_path))


def test_the_memory_of_another_bench_is_refused(options):
    Bench(options)
    with pytest.raises(BadInput, match="remembers seed 0"):
        Bench(SimOptions(memory_file=options.memory_file, seed=1))
