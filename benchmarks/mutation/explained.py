"""Deletions that no test notices, and why none should have to. Keyed by ``Check.name``."""

_IMPLIED = "The rest of the condition implies it."
_ONLY_A_WAIT = "It sets only how long a late command is waited for before it is reported."

EXPLAINED = {
    "Configurations.changed_key: or then is None": _IMPLIED,
    "GuardedAxis.check: and math.isfinite(target)": _IMPLIED,
    "GuardedCamera._repeats: or previous is None": _IMPLIED,
    "Job._announce_outcome: or (outcome := self._outcome) is None": (
        "It narrows a type: nothing is announced before there is an outcome."
    ),
    "DriftModel.predict: max(1.0, _MAX_LEVERAGE_RATIO * self.max_leverage) without 1.0": (
        "Without it, more is refused and nothing more is allowed."
    ),
    "fit_drift: if not outliers": "The fit is refused either way; only the wording differs.",
    "check_within: max(residual, each.tolerance / 2) without each.tolerance / 2": (
        "Outside the tolerance, noise that passes the residual passes half the tolerance too."
    ),
    "Instrument._late_commands: min(device.settings.timeout_s, _LATE_COMMAND_GRACE_S) "
    "without _LATE_COMMAND_GRACE_S": _ONLY_A_WAIT,
    "Instrument._late_commands: min(device.settings.timeout_s, _LATE_COMMAND_GRACE_S) "
    "without device.settings.timeout_s": _ONLY_A_WAIT,
    "JobFactory.poke.action: self._poke_expiry.cancel()": (
        "It only frees a thread: an old timer clears nothing but its own poke."
    ),
    "Supervisor._poll: self._bench.note_mode()": "It is noted again as the poll ends.",
}
