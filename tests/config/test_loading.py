import codecs
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.config.loading import SIMULATED_GPI, dump_config, load_config
from gpialignd.errors import BadInput
from gpialignd.service.main import main

TEXT = SIMULATED_GPI.read_text()
HEAD = "version: 1\nextends: simulated-gpi\n"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "site.yaml"

    def load(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", " \t\n").encode(),
        TEXT.replace(": ", ":\u00a0").encode(),
    ],
    ids=["bom", "crlf", "cr", "utf-16", "utf-16 with no mark", "trailing tabs", "no-break spaces"],
)
def test_a_file_reads_the_same_however_it_was_saved(load, saved):
    assert load(saved) == load_config()


def test_the_effective_configuration_loads_back_the_same(load):
    assert load(dump_config(load_config())) == load_config()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("max_poke_um: 0.3", "max_poke: 0.3", "did you mean 'max_poke_um'"),
        ("options: {part: mems}", "options: {prat: mems}", "did you mean 'part'"),
        ("{seed: 1,", "{sead: 1,", "did you mean 'seed'"),
        ("kind: dm", "knid: dm", "did you mean 'kind'"),
        ("{kind: wfs,", "{kind: wsf,", "did you mean 'wfs'"),
        ("{kind: wfs, driver: sim", "{kind: wfs, driver: simm", "did you mean 'sim'"),
        ("sensor: howfs", "sensor: howsf", "did you mean 'howfs'"),
        ("hold: star", "hold: stra", "did you mean 'star'"),
        ("dark: {shutter:", "dark: {shuter:", "did you mean 'shutter'"),
        ("timeout_s: 2", "timeout_s: .nan", "valid number"),
        ("timeout_s: 2", "timeout_s: 1e999", "finite"),
        ("timeout_s: 2", "timeout_s: 2,5", "valid number.*'2,5'"),
        ("timeout_s: 2", "timeout_s:", "not 'nothing'"),
        ("    timeout_s: 2", "\ttimeout_s: 2", "not tabs"),
        ("timeout_s: 2", "driver: sim", "duplicate key 'driver', first given on line 11"),
        (
            "poke_um: 0.1\n      pupil_diameter_px: 40",
            "poke_um: 0.9\n      pupil_diameter_px: 40",
            "limit",
        ),
        ("version: 1", "version: 2", "reads version 1"),
        ("[apodizer_x, apodizer_y]", "[apodizer_x, ao_m1_tip]", "already in a corrector"),
        ("all: [telescope-pupil,", "all: [apodizer-howfs,", "one at most for each alignment"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(load, old, new, words):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(BadInput, match=rf"site\.yaml:{line}: .*{words}"):
        load(TEXT.replace(old, new, 1))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "expected keys"),
        ("extends: simulated-gpi", "version: this is required"),
        (b"# caf\xe9\nversion: 1", "save the file as UTF-8"),
        ("a: &a [*a]", "refers to itself"),
        (TEXT.replace("      hold: star\n", ""), "needs either hold or directions"),
        (TEXT.replace("      flood: {source: flood}\n", ""), "flood: .* needs this"),
    ],
    ids=range(6),
)
def test_an_unusable_file_is_refused_with_the_cause(load, content, words):
    with pytest.raises(BadInput, match=words):
        load(content)


@given(st.binary(max_size=60) | st.text("ab:-[]{}&*<,!|>?'\" \n", max_size=30).map(HEAD.__add__))
def test_no_file_crashes_the_reader(load, content):
    try:
        load(content)
    except BadInput as error:
        assert "site.yaml" in str(error)


def test_extending_changes_only_what_is_named_and_paths_start_at_the_file(load):
    config = load(
        f"{HEAD}service: {{state_dir: here}}\ndevices:\n  mems: {{timeout_s: 7}}\narchive:"
    )
    assert (config.dm.timeout_s, config.dm.max_poke_um) == (7, 0.3)
    assert config.service.state_dir.is_absolute()
    assert config.service.state_dir.parent.name.startswith("config")


@pytest.mark.parametrize(
    "path",
    sorted((Path(__file__).parents[2] / "config").glob("*.yaml")),
    ids=lambda path: path.name,
)
def test_every_example_passes_the_check(path, capsys):
    assert main(["--check", "--config", str(path)]) == 0
    assert "max_corrections: 4" in capsys.readouterr().out


def test_a_missing_file_exits_with_2(tmp_path, capsys):
    assert main(["--check", "--config", str(tmp_path / "none.yaml")]) == 2
    assert "No such file" in capsys.readouterr().err
