"""Moves that measure nothing: to a set point, by hand, or back to where work began."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.bench import Bench
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.corrector import Corrector
from gpialignd.alignment.results import MoveStep
from gpialignd.alignment.validity.dependencies import Scope
from gpialignd.alignment.validity.evidence import BenchNow, SetPoint
from gpialignd.alignment.validity.standing import lost_meaning
from gpialignd.devices.axis import GuardedAxis, move_axes
from gpialignd.errors import Refused


def check_set_point(point: SetPoint, now: BenchNow, scope: Scope = Scope.POSITION) -> None:
    if doubt := lost_meaning(point.evidence, scope, point.sequence, point.mode, now):
        raise Refused(
            f"the set point of {point.corrector} no longer holds: {doubt.reason}; "
            f"align {point.sequence} again",
            code="stale_set_point",
        )
    check_encoders(point.axes, now, point.sequence)


def check_encoders(axes: Iterable[str], now: BenchNow, sequence: str) -> None:
    if axis := now.without_encoder(axes):
        raise Refused(
            f"{axis} has no encoder, so only a measurement can put it in place: align {sequence}",
            code="no_encoder",
        )


def check_set_points(bench: Bench, points: Sequence[SetPoint]) -> None:
    """If any one cannot be applied, nothing moves."""
    for point in points:
        check_set_point(point, bench.now())
        for axis, position in point.axes.items():
            bench.instrument.axes[axis].check(position)


def go_to_set_points(context: Context, points: Sequence[SetPoint]) -> None:
    for point, corrector in _correctors_of(context, points):
        with corrector.returned_on_failure():
            _go_to(point, corrector)
        corrector.stay()


def change_mode(context: Context, points: Sequence[SetPoint]) -> None:
    """All or nothing, and in the dark: until its mirrors follow, the star is off its new mask."""
    bench, path = context.bench, LightPath(context.bench)
    setup, dark = bench.settings.modes[context.mode].setup, bench.settings.dark
    moves = _correctors_of(context, points)
    with path.restored_on_failure(), ExitStack() as undo:
        path.set_up(setup | dark, context.abort)
        for point, corrector in moves:
            undo.enter_context(corrector.returned_on_failure())
            _go_to(point, corrector)
        path.set_up(setup, context.abort)
    bench.memory.forget_homes([*setup, *(axis for point in points for axis in point.axes)])
    bench.memory.mode = context.mode


def _correctors_of(
    context: Context, points: Sequence[SetPoint]
) -> list[tuple[SetPoint, Corrector]]:
    context.bench.instrument.read_axes(context.abort)
    check_set_points(context.bench, points)
    return [(point, Corrector(context, point.corrector, point.sequence)) for point in points]


def _go_to(point: SetPoint, corrector: Corrector) -> None:
    corrector.move_to(np.array([point.axes[axis] for axis in corrector.settings.axes]), "set point")


def move_one_axis(context: Context, axis: GuardedAxis, target: float, purpose: str) -> None:
    """If it stops short, the axis is out of place, and still belongs where it began."""
    memory, start = context.bench.memory, {axis.name: axis.position}
    memory.note_homes({axis.name: axis.history.position})
    try:
        move_axes({axis: target}, context.abort)
    finally:
        context.listener.step(MoveStep(purpose=purpose, start=start, to={axis.name: axis.position}))
    memory.forget_homes([axis.name])


def put_back(context: Context) -> None:
    """Restore what interrupted work found: the axes first, and the light last."""
    bench = context.bench
    bench.instrument.read_mechanisms(context.abort)
    axes, setup = bench.instrument.axes, {}
    for each in bench.memory.out_of_place():
        if isinstance(each.belongs_at, str):
            setup[each.device] = each.belongs_at
        else:
            move_one_axis(context, axes[each.device], each.belongs_at, "put back")
    LightPath(bench).set_up(setup, context.abort)
