import inspect
import subprocess
import sys
from typing import get_type_hints

import pytest

from gpialignd import vision

FINDERS = [name for name in vision.__all__ if name.startswith("find_")]


@pytest.mark.parametrize("name", FINDERS)
def test_a_finder_documents_its_arguments_result_and_errors(name):
    finder = getattr(vision, name)
    arguments, _, rest = inspect.getdoc(finder).partition("Args:")[2].partition("Returns:")
    for argument in inspect.signature(finder).parameters:
        assert f"\n    {argument}: " in arguments
    assert "Raises:" in rest
    assert "NotFound: " in rest
    assert get_type_hints(finder)["return"].__name__ in vision.__all__


def test_every_name_resolves_and_a_misspelt_one_does_not():
    assert [getattr(vision, name).__name__ for name in vision.__all__] == vision.__all__
    assert set(vision.__all__) <= set(dir(vision))
    assert not hasattr(vision, "find_lyot_stop")


def test_one_finder_does_not_load_the_others():
    code = "from gpialignd.vision import find_pupil; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    finders = {getattr(vision, name).__module__ for name in FINDERS}
    assert finders & set(loaded) == {"gpialignd.vision.pupil"}
