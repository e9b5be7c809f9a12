"""The order of work in ``all``. Wheels are slow and seat anew, so it turns them seldom."""

from collections.abc import Sequence
from contextlib import ExitStack

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.loop import Loop
from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.alignment.validity.seating import too_loose

_MOST_ROUNDS = 3


def align_all(context: Context, path: LightPath, names: Sequence[str]) -> list[Loop]:
    """Align each in turn, and check it again if anything done since could have undone it."""
    order = _loosest_last(context.bench.settings, context.mode, names)
    loops = [Loop(context, path, name, later=order[n + 1 :]) for n, name in enumerate(order)]
    with ExitStack() as unfinished:
        for n, loop in enumerate(loops):
            context.listener.stage(n + 1, len(loops) + 1, loop.name)
            done, later = loops[:n], loops[n + 1 :]
            if loop.has_begun:  # It has little left to move, so this saves coming back for them.
                _check(context, done)
            if context.disturbances.large_moves and not loop.is_in_view:
                # The bench was disturbed. Whatever needs these masks is done before they go.
                for each in (each for each in later if each.is_in_view and not each.has_begun):
                    unfinished.enter_context(each.returned_unless_finished())
                    each.begin()
                for each in (loop, *later):
                    each.take_hold_if_in_view()
            for each in done:
                if each.unsettled_hold_masks == loop.masks:
                    each.settle_hold()
            loop.align()
    context.listener.stage(len(loops) + 1, len(loops) + 1, "the last checks")
    for _ in range(_MOST_ROUNDS):  # A check may find a knock, and settling a hold may take a move.
        knocks = context.bench.memory.known.knocks
        _check(context, loops)
        unsettled = [each for each in loops if each.unsettled_hold_masks is not None]
        if not unsettled and knocks == context.bench.memory.known.knocks:
            break
        for each in unsettled:
            each.settle_hold()
    return loops


def _check(context: Context, loops: Sequence[Loop]) -> None:
    """Check those that are due, the ones in view first, unless that would unseat another's mask."""
    settings = context.bench.settings
    due = [
        loop
        for loop in loops
        if loop.verdict.may_be_undone
        and not any(
            other.verdict.is_surely_seated
            and _unseats(settings, context.mode, loop.name, other.name)
            for other in loops
        )
    ]
    while due:
        due.remove(loop := next((each for each in due if each.is_in_view), due[0]))
        loop.check()


def _loosest_last(settings: AlignmentSettings, mode: str, names: Sequence[str]) -> list[str]:
    """Return the configured order, except that one waits for any that would unseat its mask."""
    waiting, order = list(names), []
    while waiting:
        free = (it for it in waiting if not any(_unseats(settings, mode, by, it) for by in waiting))
        # Of two that unseat each other, only the last can stay aligned: let it be the tighter.
        order.append(next(free, max(waiting, key=lambda it: settings.sequences[it].tolerance)))
        waiting.remove(order[-1])
    return order


def _unseats(settings: AlignmentSettings, mode: str, sequence: str, other: str) -> bool:
    """Whether measuring one sequence turns a wheel that is too loose for the other."""
    own, masks = settings.sequences[sequence], settings.modes[mode].setup
    theirs = masks | settings.sequences[other].setup
    measured = [own, *([settings.measurement(own.hold)] if own.hold else [])]
    setups = [masks | each.setup | changes for each in measured for changes in ({}, each.unmasked)]
    turned = {wheel for setup in setups for wheel in theirs if setup.get(wheel) != theirs[wheel]}
    return sequence != other and too_loose(settings, other, turned) is not None
