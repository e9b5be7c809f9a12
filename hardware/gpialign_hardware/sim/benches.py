"""Every bench that can be simulated."""

from gpialign_hardware.sim import parts
from gpialign_hardware.sim.description import Description
from gpialign_hardware.sim.flaws import SCIENCE_FLAWS, USUAL_FLAWS
from gpialign_hardware.sim.lab import parts as lab_parts
from gpialign_hardware.sim.lab.layout import LabLayout
from gpialign_hardware.sim.lab.masks import MASKS
from gpialign_hardware.sim.lab.science import ScienceCamera
from gpialign_hardware.sim.lab.viewer import Viewer
from gpialign_hardware.sim.layout import GpiLayout
from gpialign_hardware.sim.sensors.gpi_cameras import Howfs, PupilViewer
from gpialign_hardware.sim.sensors.ifs import Ifs
from gpialign_hardware.sim.sensors.wfs import ShackHartmann

BENCHES = {
    "gpi": Description(
        parts.PARTS,
        GpiLayout,
        {"pupil_viewer": PupilViewer, "howfs": Howfs, "ifs": Ifs, "ao_wfs": ShackHartmann},
        default_flaws=USUAL_FLAWS,
        impossible_flaws={
            "slant": "its stops and its WFS are made for a DM that faces the beam",
            **dict.fromkeys(SCIENCE_FLAWS, "its IFS has speckles and a band of its own"),
        },
    ),
    "lab": Description(
        lab_parts.PARTS,
        LabLayout,
        {"viewer": Viewer, "science": ScienceCamera},
        default_flaws=(*USUAL_FLAWS, "slant", "aberration", "amplitude_errors", "jitter"),
        impossible_flaws=dict.fromkeys(("amplitude_speckles", "dark_hole"), "it has no IFS"),
        stops=tuple(MASKS),
    ),
}
