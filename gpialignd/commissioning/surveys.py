"""Each view is surveyed once, however many measurements look through it."""

from dataclasses import dataclass

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.settings import Setup
from gpialignd.commissioning.camera_survey import CameraSurvey, beam_again, survey_camera
from gpialignd.commissioning.survey import Beam, Survey
from gpialignd.commissioning.views import Viewpoint
from gpialignd.commissioning.wfs_survey import WfsSurvey, survey_wfs, wfs_beam_again


@dataclass
class Surveyed:
    view: Viewpoint
    survey: Survey
    pattern_picture: str
    is_steered: bool = False
    """A corrector moves the edge of its light on the DM."""

    def beam_again(self) -> Beam | str:
        if isinstance(self.survey, WfsSurvey):
            return wfs_beam_again(self.view.imager, self.survey)
        assert isinstance(self.survey, CameraSurvey)
        return beam_again(self.view.imager, self.survey)


class Surveys:
    def __init__(self, context: Context, path: LightPath) -> None:
        self.made: list[Surveyed] = []
        self._context, self._path = context, path
        self._views: list[Viewpoint] = []

    def view(self, sensor: str, setup: Setup, typed_s: float | None = None) -> Viewpoint:
        for view in self._views:
            if (view.sensor, view.setup) == (sensor, setup):
                return view
        self._views.append(Viewpoint(self._context, self._path, sensor, setup, typed_s))
        return self._views[-1]

    def of(self, view: Viewpoint, typed_poke_um: float | None) -> Surveyed:
        for each in self.made:
            if each.view is view:
                return each
        make = survey_wfs if view.camera.kind == "wfs" else survey_camera
        survey: Survey = make(view.imager, typed_poke_um and abs(typed_poke_um))
        self.made.append(Surveyed(view, survey, view.show(f"pokes on {view}", survey.pattern)))
        return self.made[-1]
