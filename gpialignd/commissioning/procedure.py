"""The order of commissioning. Each stage uses what those before it have found."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from gpialignd.alignment.acquisition.imager import Light
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.frame_size import forget_frame_size
from gpialignd.alignment.control.loop import Loop
from gpialignd.alignment.control.sequences import light_path_for
from gpialignd.alignment.recipes.analysis import refusing_odd_frames
from gpialignd.alignment.recipes.catalogue import recipe_of, sequences_of_all
from gpialignd.alignment.validity.findings import Finding, Key
from gpialignd.commissioning import pupil, sensors
from gpialignd.commissioning.axes import commission_corrector
from gpialignd.commissioning.focal_scale import camera_scale, lambda_over_d
from gpialignd.commissioning.in_force import InForce
from gpialignd.commissioning.lacking import lacking_to_measure
from gpialignd.commissioning.overlay import typed_value
from gpialignd.commissioning.progress import StagedListener
from gpialignd.commissioning.responses import response
from gpialignd.commissioning.survey import Beam
from gpialignd.commissioning.surveys import Surveyed, Surveys
from gpialignd.commissioning.views import open_setup, other_lights
from gpialignd.commissioning.wheels import commission_wheels
from gpialignd.errors import Aborted, DeviceFault, GpialignError, NotFound

STAGES = (
    *("light and pokes", "the pupil", "λ/D", "axes"),
    *("the beam's edge", "responses", "wheels"),
)

Report = Callable[[Sequence[Finding]], None]


def commission(context: Context, in_force: InForce, report: Report) -> None:
    """Nothing is kept unless all of it succeeds, and the bench is back as it was found."""
    with in_force.on_trial():
        with light_path_for(context, context.bench.settings.sequences) as path, ExitStack() as near:
            findings = _Procedure(context, path, in_force, report, near).run()
        context.abort.check()
        in_force.keep(context.run_id, findings)


class _Procedure:
    def __init__(
        self, context: Context, path: LightPath, in_force: InForce, report: Report, near: ExitStack
    ) -> None:
        """``near`` keeps the star in focus and on its mask, until the end puts it back."""
        self._near = near
        self._listener = StagedListener(context.listener)
        self._context = context = replace(context, listener=self._listener)
        self._path, self._in_force, self._report = path, in_force, report
        self._settings = settings = in_force.typed.alignment
        self._surveys = Surveys(context, path)
        self._surveyed: dict[str, Surveyed] = {}
        self._findings: dict[Key, Finding] = {}
        first = sequences_of_all(settings)
        self._vital = {*first, *(settings.sequences[name].hold for name in first)}
        self._measurements = list(dict.fromkeys([*first, *settings.every_measurement()]))
        """Those that have not been given up."""

    def run(self) -> list[Finding]:
        work: tuple[Callable[[], None], ...] = (
            *(self._survey, self._place_pupil, self._focal_scales, self._axes),
            *(self._confirm_pupil, self._responses, self._wheels),
        )
        for number, (name, stage) in enumerate(zip(STAGES, work, strict=True), 1):
            self._listener.stage(number, len(STAGES), name)
            self._listener.checkpoint()
            self._listener.progress("starting")
            stage()
        return list(self._findings.values())

    def _survey(self) -> None:
        settings, mode, typed = self._settings, self._context.mode, self._in_force.typed
        for name in list(self._measurements):
            own, recipe = settings.measurement(name), recipe_of(settings, name)
            if (
                recipe.traits.light is Light.STAR
            ):  # It finds its own exposure and waves, after every move.
                forget_frame_size(self._context.bench, name)
                continue
            sees_pupil = recipe.pattern and (recipe.has_mask or recipe.sensor_kind == "wfs")
            setup = settings.modes[mode].setup | own.setup
            if sees_pupil:
                setup = open_setup(settings, mode, name)
            elif recipe.shots == ("flood",):
                setup |= own.flood
            with self._trying(name):
                forget_frame_size(self._context.bench, name)
                view = self._surveys.view(own.sensor, setup, own.exposure_s)
                self._add([sensors.exposure(typed, name, view)])
                if sees_pupil:
                    self._surveyed[name] = seen = self._surveys.of(view, own.poke_um)
                    seen.is_steered |= recipe.traits.steers_beam
        for name, seen in self._surveyed.items():
            if seen.is_steered and typed.dm.pupil_center is None:
                for setup in other_lights(settings, mode, name):
                    try:
                        self._surveys.of(self._surveys.view(seen.view.sensor, setup), None)
                    except GpialignError as error:  # That source need not suit this sensor.
                        if not isinstance(error, NotFound) and error.code not in (
                            "no_light",
                            "saturated",
                        ):
                            raise
        for seen in self._surveys.made:
            if isinstance(beam := seen.survey.beam, Beam):
                seen.view.show(f"beam on {seen.view}", beam.picture)
        if self._surveys.made:
            dm = self._context.bench.instrument.dm.name
            self._add([pupil.bad_actuators(dm, typed.dm, self._surveys.made)])

    def _place_pupil(self, is_final: bool = False) -> None:
        """The first place need only be good enough to measure the axes by."""
        made, typed = self._surveys.made, self._in_force.typed
        dm = self._context.bench.instrument.dm.name
        if not made:
            return
        chosen = [
            it
            for name, it in self._surveyed.items()
            if recipe_of(self._settings, name).traits.steers_beam
        ]
        self._add([center := pupil.center(dm, typed.dm, made, chosen, is_final)])
        if typed.dm.pupil_center is None:
            self._add([pupil.center_sigma(center)])
        self._add([pupil.diameter(dm, typed.dm, made, chosen)])
        for name, seen in self._surveyed.items():
            if name in self._measurements:
                with self._trying(name):
                    self._add(sensors.sizes(self._in_force.config, name, seen))
                    self._add([sensors.poke(self._in_force.config, name, seen, self._context.mode)])

    def _confirm_pupil(self) -> None:
        pupil.find_steered_edges(self._context, self._surveys.made)
        diameter = self._in_force.config.dm.pupil_diameter_actuators
        self._place_pupil(is_final=True)
        if self._in_force.config.dm.pupil_diameter_actuators != diameter:
            self._focal_scales()

    def _focal_scales(self) -> None:
        masks = self._settings.modes[self._context.mode].setup
        for name in list(self._measurements):
            recipe = recipe_of(self._settings, name)
            if recipe.traits.scales_with_band and recipe.traits.light is Light.BEAM:
                own = self._settings.measurement(name)
                with self._trying(name):
                    view = self._surveys.view(own.sensor, masks | own.setup)
                    self._add([lambda_over_d(self._in_force.config, name, view)])

    def _axes(self) -> None:
        for name in list(self._measurements):
            with self._trying(name):
                if lacking := ", ".join(lacking_to_measure(self._in_force.config, name)):
                    raise GpialignError(f"{lacking} cannot be seen", code="cannot_see")
        done = set()
        for sequence in self._sequences():
            with self._trying(sequence):
                if recipe_of(self._settings, sequence).traits.light is Light.STAR:
                    self._near.enter_context(
                        Loop(self._context, self._path, sequence).brought_near()
                    )
                    self._add(camera_scale(self._context, self._path, sequence))
                if (corrector := self._settings.sequences[sequence].corrector) not in done:
                    self._add(commission_corrector(self._context, self._path, sequence))
                    done.add(corrector)

    def _responses(self) -> None:
        for sequence in self._sequences():
            with self._trying(sequence):
                self._add([response(self._context, self._path, sequence)])

    def _wheels(self) -> None:
        for sequence in self._sequences():
            with self._trying(sequence):
                self._add(commission_wheels(self._context, self._path, sequence))

    def _sequences(self) -> list[str]:
        left, sequences = self._measurements, self._settings.sequences
        return [it for it in left if it in sequences and sequences[it].hold in (None, *left)]

    def _add(self, findings: Iterable[Finding]) -> None:
        in_force = self._in_force
        for finding in list(findings):
            is_typed = typed_value(in_force.typed, finding.key) is not None
            earlier = self._findings.get(finding.key, finding).stages
            self._findings[finding.key] = in_force.steadied(finding).changed(
                is_typed=is_typed, stages=tuple(dict.fromkeys((*earlier, self._listener.title)))
            )
        in_force.try_out(list(self._findings.values()))
        self._report(list(self._findings.values()))

    @contextmanager
    def _trying(self, measurement: str) -> Iterator[None]:
        """A measurement that ``all`` does not need is given up if it fails, and the rest go on."""
        try:
            with refusing_odd_frames(measurement):
                yield
        except (Aborted, DeviceFault):
            raise
        except GpialignError as error:
            if measurement in self._vital or error.code == "setup_changed":
                raise GpialignError(f"{measurement}: {error}", code=error.code) from error
            self._measurements.remove(measurement)
            note = f"It could not be commissioned: {error}."
            self._add([Finding(key=("measurement", measurement), value=None, note=note)])
