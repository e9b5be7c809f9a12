import pytest

from gpialignd.config.document import read_document
from gpialignd.config.loading import load_config
from gpialignd.errors import BadInput


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "site.yaml").write_text(text)
        return tmp_path / "site.yaml"

    return saved


def tower(first, shape, levels=12, width=9):
    """Each level uses the one before it ``width`` times."""
    uses = [", ".join([f"*a{level}"] * width) for level in range(levels)]
    rest = [f"a{level + 1}: &a{level + 1} {shape % use}" for level, use in enumerate(uses)]
    return "\n".join([f"a0: &a0 {first}", *rest])


@pytest.mark.parametrize(
    "text",
    [
        tower("{k: 1}", "{<<: [%s]}"),
        tower("{}", "{<<: [%s]}"),
        tower("[]", "[%s]"),
        tower("x" * 10_000, "[%s]", levels=3),
        tower(f"{{? {'x' * 10_000} : 1}}", "[%s]", levels=3),
        tower(str(dict.fromkeys(range(500), 1)), "{<<: [%s]}", levels=1, width=500),
    ],
    ids=["merges", "empty merges", "lists", "long value", "long key", "wide merge"],
)
def test_a_small_file_that_stands_for_a_huge_one_is_refused(saved, text):
    with pytest.raises(BadInput, match=r"site\.yaml:\d+: with its aliases and merges written out"):
        read_document(saved(text))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: &a {<<: *a}", "refers to itself"),
        (tower("1", "[%s]", levels=100, width=1), "nested too deeply"),
        ('a: "\\UFFFFFFFF"', "not valid YAML"),
        ("a: 1\nb: \x1b", r"yaml:2: .*U\+001B$"),
    ],
    ids=["own merge", "deep", "escape", "control character"],
)
def test_an_unreadable_document_gets_one_line(saved, text, words):
    with pytest.raises(BadInput, match=words):
        read_document(saved(text))


def test_a_file_with_too_many_values_is_not_parsed_to_its_end(saved, monkeypatch):
    monkeypatch.setattr("gpialignd.config.document._MAX_VALUES", 10)
    with pytest.raises(BadInput, match="more than 10 keys and values"):
        read_document(saved("a:\n" + "- 1\n" * 20 + "]"))


def test_own_keys_beat_merged_ones_and_earlier_merges_beat_later(saved):
    text = "a: &a {x: a, y: a}\nb: &b {y: b, z: b}\nc: {<<: [*a, *b], x: c}"
    assert read_document(saved(text)).data["c"] == {"x": "c", "y": "a", "z": "b"}


@pytest.mark.parametrize(
    ("path", "words"), [("~no-such-user/state", "no home folder"), ("a\\0b", "null character")]
)
def test_a_path_that_can_lead_nowhere_is_named_with_its_line(saved, path, words):
    with pytest.raises(BadInput, match=rf"yaml:3: service\.state_dir: .*{words}"):
        load_config(saved(f'version: 1\nextends: simulated-gpi\nservice: {{state_dir: "{path}"}}'))
