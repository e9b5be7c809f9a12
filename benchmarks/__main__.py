from benchmarks import (
    closed_loop,
    commissioning,
    console_latency,
    contrast,
    cube_speed,
    demo_time,
    drift_fit,
    epics_benches,
    finder_speed,
    flawed_benches,
    focal_masks,
    hardware_time,
    large_archive,
    mask_speed,
    night,
    reference_frames,
    service_latency,
    uncertainty,
)
from benchmarks.harness import report

if __name__ == "__main__":
    modules = (
        finder_speed,
        mask_speed,
        cube_speed,
        service_latency,
        large_archive,
        console_latency,
        uncertainty,
        closed_loop,
        flawed_benches,
        commissioning,
        focal_masks,
        contrast,
        hardware_time,
        demo_time,
        epics_benches,
        reference_frames,
        drift_fit,
        night,
    )
    report(*(module.run for module in modules))
