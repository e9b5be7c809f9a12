# A simulated laboratory coronagraph: a slanted DM, a binary apodizer and a stop with six struts.
# It holds only what a person must say: `gpialign commission` finds the rest.
version: 1

backends:
  sim: {bench: lab, seed: 1, time_scale: 1}

devices:
  dm:
    kind: dm
    driver: sim
    options: {part: dm}
    timeout_s: 2
    actuators: [34, 34]
    max_poke_um: 0.3
    max_surface_um: 1.5
    max_neighbour_um: 0.6

  viewer: {kind: camera, driver: sim, options: {part: viewer}, saturation: 4095, max_exposure_s: 5}

  apodizer_x: &stage
    kind: axis
    driver: sim
    options: {part: apodizer_x}
    unit: mm
    limits: [-1.5, 1.5]
    readback_tolerance: 0.001
  apodizer_y: {<<: *stage, options: {part: apodizer_y}}
  stop_x: {<<: *stage, options: {part: stop_x}}
  stop_y: {<<: *stage, options: {part: stop_y}}
  stop_rotator:
    kind: axis
    driver: sim
    options: {part: stop_rotator}
    unit: deg
    limits: [-10, 10]
    readback_tolerance: 0.004

  apodizer_wheel: {kind: selector, driver: sim, options: {part: apodizer_wheel}}
  stop_wheel: {kind: selector, driver: sim, options: {part: stop_wheel}}
  source: {kind: selector, driver: sim, options: {part: source}}
  shutter: {kind: selector, driver: sim, options: {part: shutter}}

  temperature: {kind: gauge, driver: sim, options: {part: temperature}}
  zenith_angle: {kind: gauge, driver: sim, options: {part: zenith_angle}}

alignment:
  dark: {shutter: closed}
  park: {shutter: closed, source: off}
  environment: {temperature_c: temperature, zenith_angle_deg: zenith_angle}

  correctors:
    apodizer_stage: {axes: [apodizer_x, apodizer_y]}
    stop_stage: {axes: [stop_x, stop_y, stop_rotator]}

  # The status is of these masks. Each sequence takes the other one out to measure its own.
  modes:
    coronagraph:
      setup: {apodizer_wheel: in, stop_wheel: in}

  all: [apodizer, stop]

  # Tolerances are in percent of the pupil's diameter.
  sequences:
    apodizer: &mask
      recipe: mask
      sensor: viewer
      corrector: apodizer_stage
      setup: {apodizer_wheel: in, stop_wheel: out, source: internal, shutter: open}
      unmasked: {apodizer_wheel: out}
      design: simulated-lab-apodizer.fits.gz
      tolerance: 0.25
    stop:
      <<: *mask
      corrector: stop_stage
      setup: {apodizer_wheel: out, stop_wheel: in, source: internal, shutter: open}
      unmasked: {stop_wheel: out}
      design: simulated-lab-stop.fits.gz
      rotation_tolerance_deg: 0.2
