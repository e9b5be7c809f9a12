"""A motor that behaves as motorRecord.cc does where caproto's example does not.

A write completes when the move has ended, and a limit switch ends the move.
"""

import asyncio
import math

from caproto.server import PVGroup, pvproperty

_TICK_S = 0.005


class MotorRecord(PVGroup):
    motor = pvproperty(value=0.0, name="", record="motor")

    def __init__(self, name, limit, speed, switch=math.inf, on_move=lambda position: None):
        super().__init__(prefix=name)
        self._limit, self._step, self._switch = limit, speed * _TICK_S, switch
        self._on_move = on_move

    @motor.startup
    async def motor(self, instance, _):
        fields = instance.field_inst
        await fields.user_low_limit.write(-self._limit)
        await fields.user_high_limit.write(self._limit)
        await fields.motor_step_size.write(1e-4)
        await fields.done_moving_to_value.write(1)
        await fields.limit_violation.write(0)

    @motor.putter
    async def motor(self, instance, target):
        fields = instance.field_inst
        await fields.stop.write(0)
        await fields.done_moving_to_value.write(0)
        position, end = fields.user_readback_value.value, min(round(target, 4), self._switch)
        while position != end and not fields.stop.value:
            await asyncio.sleep(_TICK_S)
            position = min(max(end, position - self._step), position + self._step)
            self._on_move(position)
            await fields.user_readback_value.write(position)
        await fields.user_high_limit_switch.write(int(position >= self._switch))
        await fields.done_moving_to_value.write(1)
        return position
