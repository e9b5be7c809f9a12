"""A motor that behaves as motorRecord.cc does where caproto's example does not.

A write completes when the move has ended, and a limit switch ends the move. A pause holds the
move, deaf to STOP, and Go resumes it. A stall or a problem leaves the count at the target.
"""

import asyncio
import math

from caproto.server import PVGroup, pvproperty

_TICK_S = 0.005


class MotorRecord(PVGroup):
    motor = pvproperty(value=0.0, name="", record="motor")
    status_after_a_move = pvproperty(value=0, name=":NextMSTA")

    def __init__(self, name, limit, speed, switch=math.inf, on_move=lambda position: None):
        super().__init__(prefix=name)
        self._limit, self._step, self._switch = limit, speed * _TICK_S, switch
        self._on_move, self._end, self._is_moving = on_move, 0.0, False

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
        self._end = min(round(target, 4), self._switch)
        if self._is_moving:
            return target
        self._is_moving, position = True, fields.user_readback_value.value
        await fields.stop.write(0)
        await fields.done_moving_to_value.write(0)
        while (is_paused := fields.stop_pause_move_go.value == "Pause") or (
            position != self._end and not fields.stop.value
        ):
            await asyncio.sleep(_TICK_S)
            await fields.motor_is_moving.write(int(not is_paused))
            if is_paused:
                await fields.stop.write(0)
                continue
            position = min(max(self._end, position - self._step), position + self._step)
            self._on_move(position)
            await fields.user_readback_value.write(position)
        await fields.user_high_limit_switch.write(int(position >= self._switch))
        await fields.motor_status.write(self.status_after_a_move.value)
        await fields.motor_is_moving.write(0)
        await fields.done_moving_to_value.write(1)
        self._is_moving = False
        return position
