"""The HCIPy bench, under the PV names of config/epics-bench.yaml. Arguments: design and seed."""

import math
import sys
from functools import partial

import numpy as np
from softioc import builder

from tests.epics.motor_record import MotorRecord
from tests.epics.optics import DESIGNS, Bench
from tests.epics.records import AreaDetector, Piezo, Wheel, knob, serve

design = DESIGNS[sys.argv[1]]
bench = Bench(design, seed=int(sys.argv[2]))
correctors = {"apodizer": bench.stage, "lyot": bench.steering}
truth = {
    (name, of_beam): builder.aIn(f"TRUTH:{name}{':FromBeam' * of_beam}", initial_value=residual)
    for of_beam in (False, True)
    for name, residual in bench.residuals_percent(of_beam).items()
}


def drive(name, axis, position):
    correctors[name].drive(axis, position)
    for of_beam in (False, True):
        truth[name, of_beam].set(bench.residuals_percent(of_beam)[name])


def shape_dm(shape_nm):
    bench.command_um = shape_nm.reshape(bench.command_um.shape) / 1000
    dm_readback.set(shape_nm)


def take(exposure_s):
    masks_in = apodizer.label == "APOD_H", lyot.label == "080m12_04"
    return bench.expose(exposure_s, shutter.label == "Open", *masks_in)


flat = np.zeros(design.actuators**2, np.float32)
builder.WaveformOut("BENCH:DM:Offset", flat, on_update=shape_dm)
dm_readback = builder.WaveformIn("BENCH:DM:Offset_RBV", flat)
apodizer = Wheel("BENCH:APOD:Mask", ("CLEAR", "APOD_H"), travel_s=0.02)
lyot = Wheel("BENCH:LYOT:Mask", ("Open", "080m12_04"), travel_s=0.02)
shutter = Wheel("BENCH:Shutter", ("Closed", "Open"), travel_s=0.005)
camera = AreaDetector("BENCH:PUPIL:", take, math.prod(design.frame))
stall = knob("TEST:StallWhilePoked")
camera.is_stalled = lambda: stall.get() and bench.command_um.any()
builder.aIn("BENCH:Temperature", initial_value=8.5)
builder.aIn("TCS:Elevation", initial_value=62)
for axis, name in enumerate(("Tip", "Tilt")):
    Piezo(f"BENCH:STEER:{name}", 8, speed=100, on_move=partial(drive, "lyot", axis))
serve(
    [
        MotorRecord(f"BENCH:APOD:{name}", 1.5, speed=20, on_move=partial(drive, "apodizer", axis))
        for axis, name in enumerate("XY")
    ]
)
