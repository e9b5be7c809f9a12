"""From a file to a checked ``Config``. Every error gives the file and the line."""

import os
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from gpialignd.alignment.recipes.registry import check_unambiguous, find_recipe
from gpialignd.config.checks import name_problems, problems
from gpialignd.config.document import Document, KeyPath, read_document
from gpialignd.config.schema import Config
from gpialignd.devices.lookup import find_backend, find_driver
from gpialignd.errors import BadInput
from gpialignd.files import followed
from gpialignd.settings import TextFromFolder, suggest

M = TypeVar("M", bound=BaseModel)

SIMULATED_GPI = Path(__file__).with_name("simulated-gpi.yaml")


def load_config(path: Path | None = None) -> Config:
    """With no path, the simulated GPI."""
    return load_config_and_files(path)[0]


def load_config_and_files(path: Path | None) -> tuple[Config, list[Path]]:
    """The files are this one and then each that it extends, by their absolute paths."""
    files: list[Path] = []
    document = _read_with_base(path or SIMULATED_GPI, files)
    config = _validate(Config, document.data, (), document)
    config = _with_checked_options(config, document)
    for keys, problem in name_problems(config.alignment):
        raise document.error(keys, problem)
    config = _with_checked_recipes(config, document)
    for keys, problem in problems(config):
        raise document.error(keys, problem)
    return config, files


def dump_config(config: Config) -> str:
    """The effective configuration, defaults and all, as a file that ``load_config`` reads."""
    data = config.model_dump(mode="json")
    return yaml.safe_dump(data, sort_keys=False, default_flow_style=None, width=100)


def _read_with_base(path: Path, files: list[Path]) -> Document:
    document = read_document(path)
    files.append(path.absolute())
    base = document.data.pop("extends", None)
    if base is None:
        return document
    if "version" not in document.data:
        raise document.error(("version",), "this is required")
    base_path = SIMULATED_GPI if base == SIMULATED_GPI.stem else files[-1].parent / str(base)
    if not os.path.isfile(base_path):  # noqa: PTH113 - Path.is_file raises on some names
        problem = f"give '{SIMULATED_GPI.stem}' or a file, and there is no file {base_path}"
        raise document.error(("extends",), problem)
    if followed(base_path) in map(followed, files):
        raise document.error(("extends",), f"{base_path} would extend itself")
    beneath = _read_with_base(base_path, files)
    data = _merged(_written_in(base_path.parent, beneath.data), document.data)
    return Document(path, data, beneath.places | document.places)


def _written_in(folder: Path, value: Any) -> Any:
    """Any of its texts may be a relative path, which starts at its own file."""
    if isinstance(value, dict):
        return {key: _written_in(folder, each) for key, each in value.items()}
    if isinstance(value, list):
        return [_written_in(folder, each) for each in value]
    return TextFromFolder(value, folder) if type(value) is str else value


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Mappings merge key by key, except that a device given another driver is replaced whole."""
    merged = dict(base)
    for key, change in changes.items():
        old = base.get(key)
        if isinstance(old, dict) and isinstance(change, dict):
            if change.get("driver", old.get("driver")) != old.get("driver"):
                old = {}
            merged[key] = _merged(old, change)
        elif change is not None or not isinstance(old, dict):  # An empty section changes nothing.
            merged[key] = change
    return merged


def _with_checked_options(config: Config, document: Document) -> Config:
    """Each driver has its own model of its options, which fills in their types and defaults."""

    def checked(model: type[BaseModel], given: Any, keys: KeyPath) -> dict[str, Any]:
        return _validate(model, given, keys, document).model_dump(mode="json")

    devices, backends = {}, {}
    for name, device in config.devices.items():
        try:
            driver = find_driver(device.driver, device.kind)
        except BadInput as error:
            raise document.error(("devices", name, "driver"), str(error)) from error
        options = checked(driver.Options, device.options, ("devices", name, "options"))
        devices[name] = device.model_copy(update={"options": options})
    for name in dict.fromkeys([*(device.driver for device in devices.values()), *config.backends]):
        try:
            backend = find_backend(name)
        except BadInput as error:
            raise document.error(("backends", name), str(error)) from error
        backends[name] = checked(backend.Options, config.backends.get(name), ("backends", name))
    return config.model_copy(update={"devices": devices, "backends": backends})


def _with_checked_recipes(config: Config, document: Document) -> Config:
    """Each recipe has its own model of its options too."""
    sections: dict[str, dict[str, Any]] = {"sequences": {}, "measurements": {}}
    for section, checked in sections.items():
        for name, given in getattr(config.alignment, section).items():
            keys, recipe_name = ("alignment", section, name), given.recipe or name
            try:
                check_unambiguous(recipe_name)
                recipe = find_recipe(recipe_name)
            except BadInput as error:
                if given.recipe:
                    raise document.error((*keys, "recipe"), str(error)) from error
                raise document.error(keys, f"it names no recipe, and {error}") from error
            try:
                model = _validate(recipe.options, given.options, (*keys, "options"), document)
                options = model.model_dump(mode="json")
            except BadInput:
                raise
            except Exception as error:  # The model is a site's own code.
                problem = f"the recipe '{recipe_name}' raised {error!r}"
                raise document.error((*keys, "options"), problem) from error
            checked[name] = given.model_copy(update={"options": options})
    return config.model_copy(update={"alignment": config.alignment.model_copy(update=sections)})


def _validate(model: type[M], given: Any, keys: KeyPath, document: Document) -> M:
    try:
        return model.model_validate(given, context={"folder": document.path.absolute().parent})
    except ValidationError as invalid:
        # A default that is derived from a faulty key is no mistake of its own.
        faults = [it for it in invalid.errors() if it["type"] != "default_factory_not_called"]
        errors = [document.error(*_explain(keys, dict(error))) for error in faults]
        raise BadInput("\n".join(dict.fromkeys(map(str, errors)))) from None


def _explain(keys: KeyPath, error: dict[str, Any]) -> tuple[KeyPath, str]:
    keys, given, details = (*keys, *error["loc"]), error["input"], error.get("ctx", {})
    match error["type"]:
        case "unknown_key":
            return (*keys, details["key"]), error["msg"]
        case "missing":
            return keys, "this is required"
        case "union_tag_not_found":
            near = [key for key in given if "'kind'" in suggest(key, ["kind"])]
            if near:
                return (*keys, near[0]), "unknown key; did you mean 'kind'?"
            return (*keys, "kind"), "this is required"
        case "union_tag_invalid":
            kinds = details["expected_tags"].replace("'", "").split(", ")
            return (*keys, "kind"), f"unknown kind; {suggest(details['tag'], kinds)}"
        case "value_error":
            return keys, str(details["error"])
    shown = "" if isinstance(given, dict | list) else f", not {given or 'nothing'!r}"
    return keys, f"{error['msg'].replace('Input should', 'should')}{shown}"
