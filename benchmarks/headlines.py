"""The README's figures, which are copied from the tables of docs/performance.md."""

from benchmarks import page
from benchmarks.source import ROOT

README = ROOT / "README.md"
QUOTED = ("closed_loop", "flawed_benches", "night", "soak")


def write() -> None:
    page.write("headlines", page.Block(text()), README)


def text() -> str:
    tables = page.read()
    loop, flawed, night, soak = (tables[name].cell for name in QUOTED)
    names = ("`telescope-pupil`", "`ao-wfs`", "`apodizer`", "`lyot`", "`star`")
    pupil, wfs, _, _, star = (loop(name, "clean light") for name in names)
    apodizer, lyot = (loop(name, "usual light") for name in ("`apodizer`", "`lyot`"))
    shares = [float(night(name, "tracked: inside tolerance").split()[0]) for name in names]
    keys = "with `design` and `unmasked`"
    return f"""\
| alignment | tolerance | gpialignd, simulated | the paper, on hardware |
|---|---|---|---|
| Telescope pupil | 0.5 % | {pupil} | 0.012 % |
| AO wavefront sensor | 0.5 % | {wfs} | 0.019 % |
| Apodizer | 0.25 % | {apodizer} | 0.21 % |
| Lyot stop | 1 % | {lyot} | 0.48 % |
| Star on the mask | 0.1 λ/D | {star} | |

Percentages are of the pupil's diameter. On {flawed("benches", keys)} simulated benches with \
random masks and flaws, {flawed("runs that succeed", keys)} of the runs succeeded, with \
{flawed("false successes", keys)} false successes.
In {soak("sequences")} simulated runs with hangs, stuck axes, full disks and kills, there were \
{soak("false successes")} false successes, {soak("rows wrongly aligned or tracked")} alignments \
wrongly shown as aligned, and {soak("DM left poked")} cases of a DM left poked.
Open-loop tracking held each alignment for {min(shares):g} to {max(shares):g} % of a simulated \
night."""


if __name__ == "__main__":
    write()
