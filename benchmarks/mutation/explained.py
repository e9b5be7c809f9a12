"""Deletions that no test notices, and why none should have to. Keyed by ``Check.name``."""

_IMPLIED = "The rest of the condition implies it."
_ONLY_A_WAIT = "It sets only how long a late command is waited for before it is reported."
_ONLY_A_TYPE = "It narrows a type: the value is never None there."
_ONLY_TIME = "It only saves time."
_FEWER_WITNESSES = "It is a margin: without it, fewer blocks can bear a dark's structure out."
_REFUSES_MORE = "Without it, more is refused and nothing more is allowed."

EXPLAINED = {
    "BenchImager._stray_light: or dark is self._vetted_dark": _ONLY_TIME,
    "clip_level: or is_top.sum() < _PATCH_PIXELS": _ONLY_TIME,
    "stray_light: max(_UNLIT * light, _RAISED_SIGMAS * noise) "
    "without _RAISED_SIGMAS * noise": _FEWER_WITNESSES,
    "stray_light: max(_UNLIT * light, _RAISED_SIGMAS * noise) "
    "without _UNLIT * light": _FEWER_WITNESSES,
    "stray_light: max(_HARMLESS * light, _RAISED_SIGMAS * pattern) "
    "without _RAISED_SIGMAS * pattern": "The blocks that it spares must pass noise tests after it.",
    "find_exposure: and not ample": "The next trial would return an exposure as long, or longer.",
    "Calibration.measure_hold_rows: and rows.last": _ONLY_A_TYPE,
    "Calibration._fault: and last": _IMPLIED,
    "Controller.learn: or plant is None": _ONLY_A_TYPE,
    "GuardedAxis._stops: and self._seated_at": _IMPLIED,
    "PupilView.unmasked_where_known: or self.unmasked is None": _IMPLIED,
    "PupilView.unmasked_where_known: or (reach_px := round(self.beam_shift_px)) < 1": _ONLY_TIME,
    "Photometry._spotted: max(maker.imager.count // 4, 1) without 1": (
        "A count of 0 stands for the imager's own, which only takes longer."
    ),
    "Photometry._light_change: max(ratio, 0) without 0": "It only words a refusal.",
    "align_all: _check(context, done)": "It only saves wheel moves: the last checks cover these.",
    "align_all: if not unsettled and knocks == context.bench.memory.known.knocks": _ONLY_TIME,
    "Plant.learn: max(surprise(prior), 1) without 1": (
        "It sets how fast a surprise is learnt. Each move is still capped and judged."
    ),
    "_mask: max(sum((not each.is_mirrored for each in mask.design.symmetries)), 1) without 1": (
        "Any design whose rotation can be measured is at least like itself."
    ),
    "Configurations.changed_key: or then is None": _IMPLIED,
    "GuardedAxis.check: and math.isfinite(target)": _IMPLIED,
    "GuardedCamera._repeats: or previous is None": _IMPLIED,
    "Job._announce_outcome: or (outcome := self._outcome) is None": (
        "It narrows a type: nothing is announced before there is an outcome."
    ),
    "DriftModel.predict: max(1.0, _MAX_LEVERAGE_RATIO * self.max_leverage) without 1.0": (
        _REFUSES_MORE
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
