from contextlib import ExitStack

import pytest

from benchmarks.rig import Rig
from gpialignd.config.schema import Config
from tests.alignment import stand_ins
from tests.alignment.runs import ALL
from tests.quick_daemon import merged


@pytest.fixture
def make_rig(unstarted, monkeypatch):
    """The loop alone on stand-in recipes, with changes to the recipe, devices and ``stop``."""
    with ExitStack() as stack:

        def make_rig(recipe=None, devices=None, **stop):
            stand_ins.install(monkeypatch, **recipe or {})
            config = merged(
                stand_ins.configured(unstarted.config, **stop), {"devices": devices or {}}
            )
            rig = Rig(Config.model_validate(config), seed=7, misalignment_percent=3)
            return stack.enter_context(rig)

        yield make_rig


@pytest.fixture
def make_gpi(unstarted):
    """The loop alone on stand-in optics, with changes to GPI's devices and sequences."""
    with ExitStack() as stack:

        def make_gpi(names=ALL, devices=None, **sequences):
            changes = {
                "alignment": {"all": names, "sequences": sequences},
                "devices": devices or {},
            }
            config = Config.model_validate(merged(unstarted.config, changes))
            return stack.enter_context(Rig(config, seed=7, misalignment_percent=3))

        yield make_gpi
