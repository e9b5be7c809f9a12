"""The HCIPy benches, each with a daemon that is given config/epics-bench.yaml."""

from contextlib import contextmanager

import yaml

from gpialignd.cli.local_daemon import LocalDaemon
from tests.epics.iocs import ROOT, Ioc

EXAMPLE = ROOT / "config" / "epics-bench.yaml"


def configuration(design, ioc):
    """The example with the IOC's addresses, and for the other bench its DM and camera's range."""
    config = yaml.safe_load(EXAMPLE.read_text())
    config["backends"]["epics"] = {"addresses": ioc.addresses, "timeout_s": 8}
    if design == "other":
        dm = config["devices"]["mems"]
        dm["actuators"] = dm["options"]["actuators"] = [32, 32]
        dm |= {"pupil_center": [15.2, 15.9], "pupil_diameter_actuators": 29}
        dm["bad_actuators"] = [[9, 22]]
        config["devices"]["pupil_viewer"]["saturation"] = 65535
        for sequence in config["alignment"]["sequences"].values():
            sequence["poke_um"] = 0.08  # The same phase at its shorter wavelength.
    return config


@contextmanager
def running_bench(folder, design, seed):
    with (
        Ioc("tests.epics.bench_ioc", design, seed) as ioc,
        LocalDaemon(folder, configuration(design, ioc)) as daemon,
        daemon.client("tester") as client,
    ):
        yield ioc, daemon, client


def true_residuals(ioc):
    """In percent of the pupil's diameter."""
    return {name: ioc.get(f"TRUTH:{name}") for name in ("apodizer", "lyot")}
