from benchmarks import (
    closed_loop,
    console_latency,
    cube_speed,
    finder_speed,
    night,
    service_latency,
    uncertainty,
)
from benchmarks.harness import report

if __name__ == "__main__":
    modules = (
        finder_speed,
        cube_speed,
        service_latency,
        console_latency,
        uncertainty,
        closed_loop,
        night,
    )
    report(*(module.run for module in modules))
