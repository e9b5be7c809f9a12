"""An IOC with every kind of device, sound and awkward, and no optics."""

import asyncio
import itertools

import numpy as np
from caproto.ioc_examples.fake_motor_record import FakeMotor
from softioc import alarm, builder

from tests.epics.motor_record import MotorRecord
from tests.epics.records import AreaDetector, Piezo, Wheel, knob, serve

light = knob("light")
noise = np.random.default_rng(0)


def camera(name, dtype, brightest, shape=(6, 8), capacity=256, **options):
    """Its first pixel shows the light as the exposure began, and its last is the brightest."""

    def take(_):
        frame = noise.integers(0, 100, shape).astype(dtype)
        frame.flat[[0, -1]] = light.get(), brightest
        return frame

    AreaDetector(name + ":", take, capacity, **options)


def mirror(name, dtype, **fields):
    return builder.WaveformOut(name, length=24, datatype=dtype, always_update=True, **fields)


async def follow_late(shape):
    await asyncio.sleep(0.05)
    dm_readback.set(shape)


async def run_wfs():
    """Each pair of maps is published two frames after its exposure began."""
    in_flight = [0.0, 0.0]
    for count in itertools.count():
        await asyncio.sleep(0.02)
        in_flight.append(light.get())
        intensity.set(np.r_[0, 100 + noise.random(11)])
        phase.set(np.full(12, in_flight.pop(0)))
        counter.set(count)


camera("cam", "uint16", 40000)
camera("old", "uint16", 40000, waits_for_plugins=False)
camera("u8", "uint8", 200, wire_type="int8")
camera("i8", "int8", -100, wire_type="int8")
camera("i16", "int16", -20000)
camera("wide", "uint16", 40000, wire_type="int32")
camera("u32", "uint32", 3e9, wire_type="int32")
camera("f32", "float32", 0.5, wire_type="float32")
camera("narrow", "uint16", 40000, wire_type="int8")
camera("ushort", "uint32", 70000, wire_type="uint16")
camera("ulong", "float32", 0.75, wire_type="uint32")
camera("short", "uint16", 40000, capacity=40)
camera("cube", "float32", 1, shape=(2, 6, 8), wire_type="float32")
camera("colour", "uint8", 1, shape=(6, 8, 3))

mirror("dm", "float64", initial_value=np.zeros(24), on_update=follow_late)
dm_readback = builder.WaveformIn("dm_RBV", np.zeros(24))
mirror("dm_counts", "int16")
mirror("dm_locked", "float64", DISP=1)
builder.WaveformOut("dm_large", np.zeros(1024 * 1024))

intensity, phase = (builder.WaveformIn(f"wfs:{name}", np.zeros(12)) for name in ("I", "PHASE"))
counter = builder.longIn("wfs:COUNT")

Wheel("wheel", ("Open", "Stop A", "Stop B"), travel_s=0.1)
Wheel("slow", ("Out", "In"), travel_s=0.5)
builder.boolOut("shutter", "Closed", "Open", initial_value=0)
builder.records.bo("untouched", ZNAM="Off", ONAM="On")
builder.longOut("slot", initial_value=1)
Piezo("piezo", limit=5, speed=4)

builder.aIn("elevation", initial_value=70)
builder.aIn("unplugged", initial_value=20).set(20, alarm.INVALID_ALARM, alarm.COMM_ALARM)
builder.aIn("hot", initial_value=45).set(45, alarm.MAJOR_ALARM, alarm.HIHI_ALARM)
builder.stringIn("text", initial_value="20")

# Stock records with no Python behind them. Each acts through its OUT link, as a site's would.
stock = builder.records
for name in ("interlock", "dm_interlock"):
    stock.bo(name, ZNAM="Clear", ONAM="Tripped", PINI="YES")
stock.bi("blade", ZNAM="Closed", ONAM="Open")
stock.bo("guarded", ZNAM="Closed", ONAM="Open", OUT="blade PP", SDIS="interlock", PINI="YES", VAL=0)
stock.aai("guarded_dm_held", FTVL="DOUBLE", NELM=24)
stock.aao("guarded_dm", FTVL="DOUBLE", NELM=24, OUT="guarded_dm_held PP", SDIS="dm_interlock")
stock.ai("guarded_gauge", INP="elevation", SDIS="interlock", SCAN=".1 second")
stock.ao("guarded_ao", OUT="guarded_ao_RBV PP", SDIS="interlock", PINI="YES", VAL=0)
stock.ao("ramp", OUT="ramp_RBV PP", OROC=0.1, PINI="YES", VAL=0)
stock.longout("counts", OUT="counts_RBV PP", PINI="YES", VAL=0)
stock.ao("unheard", PINI="YES", VAL=0)
masks = {"ZRST": "A", "ONST": "B", "TWST": "C", "ZRVL": 1, "ONVL": 2, "TWVL": 3, "VAL": 0}
stock.mbbo("raw", DTYP="Raw Soft Channel", OUT="raw_RBV PP", PINI="YES", **masks)
stock.mbbo("indexed", OUT="indexed_RBV PP", PINI="YES", **masks)
stock.mbbo("pulled", PINI="YES", **masks)
stock.ai("pulled_RBV", INP="pulled CP")
stock.mbbo("unwired", PINI="YES", **masks)
bare = {key: value for key, value in masks.items() if not key.endswith("ST")}
stock.mbbo("bare", DTYP="Raw Soft Channel", OUT="bare_RBV PP", PINI="YES", **bare)
stock.bo("simulating", PINI="YES", VAL=0)
stock.bo("an_interlock_whose_name_is_longer_than_a_string", PINI="YES", VAL=0)
for name, fields in {
    "rehearsed": {"SIML": "simulating"},
    "scanned": {"SCAN": "10 second"},
    "far_guarded": {"SDIS": "an_interlock_whose_name_is_longer_than_a_string"},
}.items():
    stock.bo(name, ZNAM="Closed", ONAM="Open", OUT=f"{name}_RBV PP", PINI="YES", VAL=1, **fields)
for name in ("rehearsed", "scanned", "far_guarded", "unwired", "bare"):
    stock.ai(f"{name}_RBV")
for name in ("guarded_ao", "ramp", "counts", "unheard", "raw", "indexed"):
    stock.ai(f"{name}_RBV", VAL=0, PINI="YES")
for element in ("USHORT", "ULONG", "CHAR"):
    stock.waveform(f"dm_{element}", FTVL=element, NELM=24)

motors = [
    MotorRecord("motor", limit=5, speed=4, switch=1.5),
    FakeMotor(prefix="fake", velocity=4, user_limits=(-5, 5), tick_rate_hz=50),
    FakeMotor(prefix="late", velocity=1, user_limits=(-5, 5), tick_rate_hz=4),
]
serve(motors, run_wfs())
