import importlib
import time
from concurrent.futures import ThreadPoolExecutor

from gpialign_hardware.site_library import import_site_library


def test_devices_that_connect_together_clear_the_import_caches_in_turn(monkeypatch):
    inside, most = [], []

    def invalidate_caches():
        inside.append(None)
        time.sleep(0.02)
        most.append(len(inside))
        inside.pop()

    monkeypatch.setattr(importlib, "invalidate_caches", invalidate_caches)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: import_site_library("json", None, ""), range(4)))
    assert most == [1] * 4
