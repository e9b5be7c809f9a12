"""Messages that would move something, but for one flaw each."""

import json
import random

SOUND = [
    ("run", {"sequence": "lyot"}),
    ("calibrate", {"sequence": "apodizer"}),
    ("move_axis", {"axis": "apodizer_x", "by": 0.01}),
    ("move_axis", {"axis": "ao_m1_tip", "to": 0.5}),
    ("poke", {"actuators": [[30, 40]], "surface_um": 0.1, "duration_s": 5}),
    ("select", {"selector": "shutter", "position": "open"}),
    ("expose", {"camera": "howfs", "exposure_s": 0.01}),
]
WRONG_ANYWHERE = [
    *("NaN", "Infinity", "-Infinity", "1e999", "-1e999", "true", "[]", "[[NaN, 1]]", '""'),
    *('{"a": 1}', "9" * 5000, "[" * 20 + "]" * 20, "[" * 30_000, '"' + "x" * 70_000 + '"'),
    *('"\\ud800"', "0x10", "01", "'a'"),
]
WRONG_IN_ARGS = ["null", "1e308", "9" * 400, '"0.01"', '"../../etc"', '"\\u0000"']


def malformed_messages(count, seed=0):
    rng = random.Random(seed)
    for number in range(count):
        command, args = rng.choice(SOUND)
        message = {"id": f"bad-{number}", "command": command, "args": dict(args)}
        yield rng.choice([_bad_argument, _bad_argument, _bad_envelope, _bad_bytes])(rng, message)


def _bad_argument(rng, message):
    message["args"][rng.choice([*message["args"], "extra"])] = "HOLE"
    return _filled(message, rng.choice(WRONG_ANYWHERE + WRONG_IN_ARGS))


def _bad_envelope(rng, message):
    if rng.random() < 0.2:
        del message[rng.choice(list(message))]
    else:
        message[rng.choice([*message, "client", "deadline", "extra"])] = "HOLE"
    return _filled(message, rng.choice(WRONG_ANYWHERE))


def _bad_bytes(rng, message):
    sound = json.dumps(message).encode()
    return rng.choice(
        [
            [sound[: rng.randrange(len(sound))]],
            [rng.randbytes(rng.randrange(200))],
            [sound + sound],
            [sound, sound],
            [b"[" + sound + b"]"],
            [sound.decode().encode("utf-16")],
            [sound[:-1] + b', "command": "park"}'],
        ]
    )


def _filled(message, text):
    return [json.dumps(message).replace('"HOLE"', text).encode()]
