"""The file of the bench is written only when it must be, and its copy is doubted when it must."""

import pytest

from gpialignd.archive.bench_file import BenchFile, BenchRecord


class Copies(dict):
    def put(self, key, record, now_or_never):
        self[key] = record


@pytest.mark.parametrize("is_exact", [True, False])
def test_a_copy_casts_doubt_unless_no_daemon_has_run_since_it_was_made(tmp_path, is_exact):
    record = BenchFile(tmp_path / "bench", Copies(copy=BenchRecord(is_exact=is_exact))).record
    assert (record.knowledge.knocks.count, record.is_exact) == (0 if is_exact else 1, False)


def test_an_idle_daemon_does_not_wear_the_disk(tmp_path):
    file = BenchFile(path := tmp_path / "bench", Copies())
    file.update(park_requested=True)
    written = path.stat().st_ino
    file.update(park_requested=True)
    assert path.stat().st_ino == written
