"""Stand-ins for areaDetector, wheels and piezos, made of real EPICS records. For IOCs only."""

import asyncio
import os
import sys
import threading
import time

import numpy as np
from caproto.asyncio.server import start_server
from softioc import asyncio_dispatcher, builder, softioc

DATA_TYPES = ("Int8", "UInt8", "Int16", "UInt16", "Int32", "UInt32", "Float32", "Float64")
STATES = ("Idle", "Acquire", "Readout", "Correct", "Saving", "Aborting", "Error")


def knob(name, value=0.0):
    """A number by which a test changes how the IOC behaves."""
    return builder.aOut(name, initial_value=value)


class AreaDetector:
    """As ADCore leaves one: in Continuous mode, with its callbacks off."""

    def __init__(self, prefix, take, capacity, wire_type="int16", waits_for_plugins=True):
        self._take, self._wire_type = take, wire_type
        self.is_stalled = lambda: False
        cam, image = prefix + "cam1:", prefix + "image1:"
        self._acquire = builder.Action(
            cam + "Acquire", ZNAM="Done", ONAM="Acquire", blocking=True, on_update=self._run
        )
        self._acquiring = builder.boolIn(cam + "Acquire_RBV", "Done", "Acquiring")
        self._exposure_s = builder.aOut(cam + "AcquireTime", initial_value=0.01)
        modes = ("Single", "Multiple", "Continuous")
        self._mode = builder.mbbOut(cam + "ImageMode", *modes, initial_value=2)
        self._state = builder.mbbIn(cam + "DetectorState_RBV", *STATES)
        self._callbacks = [
            builder.boolOut(name, "Disable", "Enable", initial_value=0)
            for name in (cam + "ArrayCallbacks", image + "EnableCallbacks")
        ]
        if waits_for_plugins:
            builder.boolOut(cam + "WaitForPlugins", "No", "Yes", initial_value=0)
        self._data = builder.WaveformIn(image + "ArrayData", length=capacity, datatype=wire_type)
        self._type = builder.mbbIn(image + "DataType_RBV", *DATA_TYPES)
        self._colour = builder.mbbIn(image + "ColorMode_RBV", "Mono", "Bayer", "RGB1")
        self._dimensions = builder.longIn(image + "NDimensions_RBV")
        self._sizes = [builder.longIn(f"{image}ArraySize{axis}_RBV") for axis in range(3)]
        self._counter = builder.longIn(image + "ArrayCounter_RBV")
        self._capacity, self._published_s = capacity, 0.0
        builder.stringIn(cam + "PortName_RBV", initial_value="CAM")
        # Outputs here, so that a test can do what another client would.
        builder.stringOut(image + "NDArrayPort_RBV", initial_value="CAM")
        builder.stringIn(prefix + "ROI1:PortName_RBV", initial_value="ROI1")
        builder.stringOut(prefix + "ROI1:NDArrayPort_RBV", initial_value="CAM")
        self._least_interval_s = knob(image + "MinCallbackTime_RBV")
        self._taken_s = builder.aIn(cam + "AcquireTime_RBV")
        self._taken = builder.longIn(cam + "ArrayCounter_RBV")
        self._unique_id = builder.longIn(image + "UniqueId_RBV")
        self._longest_s, self._id_offset = knob(prefix + "Longest", 60), knob(prefix + "IdOffset")
        self._lag_s = knob(prefix + "PluginLag")
        self._broken = knob(prefix + "Broken")

    async def _run(self, acquire):
        self._acquiring.set(acquire)
        while acquire and await self._expose() and self._mode.get():
            pass
        self._acquiring.set(0)
        await asyncio.sleep(0.002)  # Lets the readbacks be posted before the write completes.

    async def _expose(self):
        self._state.set(STATES.index("Error" if self._broken.get() else "Acquire"))
        if self._broken.get():
            return False
        self._taken_s.set(exposure_s := min(self._exposure_s.get(), self._longest_s.get()))
        frame, end_s = self._take(exposure_s), time.monotonic() + exposure_s
        while time.monotonic() < end_s or self.is_stalled():
            await asyncio.sleep(0.003)
            if self._acquire.get_field("VAL") == "Done":
                return False
        self._state.set(0)
        self._taken.set(number := self._taken.get() + 1)
        is_due = time.monotonic() - self._published_s > self._least_interval_s.get()
        if is_due and all(switch.get() for switch in self._callbacks):
            asyncio.get_running_loop().call_later(self._lag_s.get(), self._publish, frame, number)
        return True

    def _publish(self, frame, number):
        self._published_s = time.monotonic()
        self._unique_id.set(number + int(self._id_offset.get()))
        self._data.set(frame.ravel()[: self._capacity].astype(self._wire_type))
        self._type.set([name.lower() for name in DATA_TYPES].index(frame.dtype.name))
        self._colour.set(2 if frame.shape[2:] == (3,) else 0)
        self._dimensions.set(frame.ndim)
        for record, size in zip(self._sizes, (*frame.shape[::-1], 0), strict=False):
            record.set(size)
        self._counter.set(self._counter.get() + 1)


class Wheel:
    """Its write completes at once, and its readbacks are slow to show that it has set off."""

    def __init__(self, name, labels, travel_s, start=0):
        self.label, self._labels, self._travel_s = labels[start], labels, travel_s
        builder.mbbOut(name, *labels, initial_value=start, on_update=self._turn)
        self._readback = builder.mbbIn(name + "_RBV", "Moving", *labels, initial_value=start + 1)
        self._busy = builder.boolIn(name + "_BUSY", initial_value=0)
        self._turning = asyncio.Lock()

    async def _turn(self, index):
        async with self._turning:
            await asyncio.sleep(self._travel_s / 2)
            self.label = None
            self._busy.set(1)
            self._readback.set(0)
            await asyncio.sleep(self._travel_s / 2)
            self.label = self._labels[index]
            self._readback.set(index + 1)
            self._busy.set(0)


class Piezo:
    """An ao record, whose readback slews after it."""

    def __init__(self, name, limit, speed, on_move=lambda position: None):
        self._step, self._on_move, self._target = speed * 0.005, on_move, 0.0
        builder.aOut(name, -limit, limit, initial_value=0, always_update=True, on_update=self._go)
        builder.Action(name + "_STOP", on_update=lambda _: self._go(self._readback.get()))
        self._readback = builder.aIn(name + "_RBV", initial_value=0)

    async def _go(self, target):
        self._target = target
        while self._target == target and (gap := target - self._readback.get()):
            position = target - gap + np.clip(gap, -self._step, self._step)
            self._on_move(position)
            self._readback.set(target if abs(gap) <= self._step else position)
            await asyncio.sleep(0.005)


def serve(motors, *tasks):
    """Serve the records, and the motors on their own port, until the test's process has gone."""
    builder.LoadDatabase()
    dispatcher = asyncio_dispatcher.AsyncioDispatcher()
    softioc.iocInit(dispatcher, enable_pva=False)
    port = os.environ["MOTOR_PORT"]
    os.environ.update(EPICS_CA_SERVER_PORT=port, EPICS_CAS_SERVER_PORT=port)
    started = threading.Event()

    async def on_start(_):
        started.set()

    pvs = {name: pv for motor in motors for name, pv in motor.pvdb.items()}
    server = start_server(pvs, interfaces=["127.0.0.1"], startup_hook=on_start)
    running = [asyncio.run_coroutine_threadsafe(task, dispatcher.loop) for task in (server, *tasks)]
    assert started.wait(30), running
    print("\nready", flush=True)
    sys.stdin.read()
    os._exit(0)
