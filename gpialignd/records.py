"""The base of everything that the daemon stores or sends."""

from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, SerializerFunctionWrapHandler, model_serializer

from gpialignd.errors import GpialignError


class Record(BaseModel):
    """A frozen, typed value, which becomes JSON only at a socket or on the disk."""

    model_config = ConfigDict(frozen=True)

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class SparseRecord(Record):
    """A record some of whose keys are absent from the JSON, and not null, until they are known."""

    absent_when_none: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_absent_keys(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields: dict[str, Any] = serialize(self)
        for key in self.absent_when_none:
            if fields.get(key) is None:
                fields.pop(key, None)
        return fields


class Failure(SparseRecord):
    """An error as it is stored and sent. A fault also has the time at which it latched."""

    absent_when_none = ("advice", "time")

    code: str
    message: str
    advice: str | None = None
    time: str | None = None

    @classmethod
    def of(cls, error: GpialignError) -> Self:
        return cls(code=error.code, message=str(error))
