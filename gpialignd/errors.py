"""Every failure has a stable ``code`` for programs and a message for people."""


class GpialignError(Exception):
    """A failure with a known cause."""

    code = "failed"

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code

    def as_dict(self) -> dict[str, str]:
        return {"code": self.code, "message": str(self)}


class BadInput(GpialignError):
    """A file, argument or configuration that cannot be used as it is."""

    code = "bad_input"


class NotFound(GpialignError):
    """The frame does not show what was looked for."""

    code = "not_found"


class NoPattern(NotFound):
    """The frames do not show the pattern that was put on the DM."""


class WrongMask(NotFound):
    """The frame shows a mask, but not the one in the design."""


class Refused(GpialignError):
    """A well-formed request that would be unsafe, or is not allowed now. Nothing moved."""

    code = "refused"


class NotCommissioned(Refused):
    """The work needs a setting that is neither typed nor found."""

    code = "not_commissioned"


class DeviceFault(GpialignError):
    """A device hung, dropped its connection or did not do as it was told."""

    code = "device_fault"


class Aborted(GpialignError):
    """Somebody asked for the work to stop."""

    code = "aborted"


def with_cause(error: BaseException) -> GpialignError:
    """Anything unforeseen is a bug, and gets the code ``internal``."""
    if isinstance(error, GpialignError):
        return error
    return GpialignError(f"{type(error).__name__}: {error}", code="internal")
