"""The whole configuration."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt, field_validator

from gpialignd.alignment.recipes.registry import with_defaults
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.devices.settings import AnyDeviceSettings, MirrorSettings
from gpialignd.protocol.wire import DEFAULT_COMMAND_ENDPOINT, DEFAULT_TELEMETRY_ENDPOINT
from gpialignd.settings import ConfigPath, Settings

CONFIG_VERSION = 1


def _known_version(version: int) -> int:
    if version != CONFIG_VERSION:
        raise ValueError(f"this release reads version {CONFIG_VERSION}, not {version}")
    return version


class ServiceSettings(Settings):
    command_endpoint: str = DEFAULT_COMMAND_ENDPOINT
    telemetry_endpoint: str = DEFAULT_TELEMETRY_ENDPOINT
    state_dir: ConfigPath | None = None
    max_queued_runs: PositiveInt = 16
    poll_interval_s: PositiveFloat = 1.0
    """How often idle devices are read, and tracking takes a step."""


class ClientSettings(Settings):
    public_key: str = Field(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$")
    role: Literal["observer", "operator"]


class SecuritySettings(Settings):
    secret_key_file: ConfigPath
    clients: dict[str, ClientSettings] = Field(min_length=1)


class ArchiveSettings(Settings):
    max_frames_mb: PositiveFloat = 2000.0
    max_runs: int = Field(20_000, ge=100)


class Config(Settings):
    version: Annotated[int, AfterValidator(_known_version)]
    service: ServiceSettings = Field(default_factory=ServiceSettings)
    security: SecuritySettings | None = None
    archive: ArchiveSettings = Field(default_factory=ArchiveSettings)
    backends: dict[str, dict[str, Any] | None] = Field(default_factory=dict)
    devices: dict[str, AnyDeviceSettings]
    alignment: AlignmentSettings

    @field_validator("alignment", mode="before")
    @classmethod
    def _with_recipes_defaults(cls, given: Any) -> Any:
        sequences = given.get("sequences") if isinstance(given, dict) else None
        if not isinstance(sequences, dict):
            return given
        return given | {"sequences": {it: with_defaults(it, own) for it, own in sequences.items()}}

    @property
    def dm(self) -> MirrorSettings:
        return next(each for each in self.devices.values() if isinstance(each, MirrorSettings))
