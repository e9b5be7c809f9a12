"""The HCIPy benches, each with a daemon that is given config/epics-bench.yaml."""

from contextlib import contextmanager

import yaml

from tests.epics.iocs import ROOT, Ioc
from tests.epics.optics import DESIGNS
from tests.forked_daemon import ForkedDaemon

EXAMPLE = ROOT / "config" / "epics-bench.yaml"


def configuration(design, ioc, typed):
    """The example with the IOC's addresses, and for the other bench its DM and camera's range."""
    config, truth = yaml.safe_load(EXAMPLE.read_text()), DESIGNS[design]
    config["backends"]["epics"] = {"addresses": ioc.addresses, "timeout_s": 8}
    devices, alignment = config["devices"], config["alignment"]
    dm = devices["mems"]
    dm["actuators"] = dm["options"]["actuators"] = [truth.actuators] * 2
    devices["pupil_viewer"]["saturation"] = truth.full_scale
    if typed:  # As it was written before there was commissioning.
        dm["pupil_center"] = [truth.pupil_center.real, truth.pupil_center.imag]
        dm |= {"pupil_diameter_actuators": truth.pupil_actuators, "bad_actuators": truth.dead}
        for name, step, approach in (("apodizer_stage", 0.15, 0.02), ("steering", 1, 0.06)):
            alignment["correctors"][name]["calibration_step"] = step
            for axis in alignment["correctors"][name]["axes"]:
                devices[axis]["approach"] = approach
        for sequence in alignment["sequences"].values():
            del sequence["unmasked"]
            sequence |= {"exposure_s": 0.02, "max_frames": 8, "goal": 0.03, "max_step": 2}
            sequence["poke_um"] = 1e5 * truth.wavelength_m
    return config


@contextmanager
def running_bench(folder, design, seed, typed=False):
    with (
        Ioc("tests.epics.bench_ioc", design, seed) as ioc,
        ForkedDaemon(folder, configuration(design, ioc, typed)) as daemon,
        daemon.client("tester") as client,
    ):
        yield ioc, daemon, client


def true_residuals(ioc, typed=False):
    """In percent of the pupil's diameter: from the typed centre, or else from the beam's."""
    suffix = "" if typed else ":FromBeam"
    return {name: ioc.get(f"TRUTH:{name}{suffix}") for name in ("apodizer", "lyot")}
