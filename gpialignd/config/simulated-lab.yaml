# A simulated laboratory coronagraph: a slanted DM, a binary apodizer, a vortex and a stop with six struts.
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
  science:
    kind: camera
    driver: sim
    options: {part: science}
    saturation: 65535
    min_exposure_s: 2.0e-5
    max_exposure_s: 1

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
  pointing_tip: &mirror
    kind: axis
    driver: sim
    options: {part: pointing_tip}
    unit: mrad
    limits: [-14, 14]
    readback_tolerance: 0.001
  pointing_tilt: {<<: *mirror, options: {part: pointing_tilt}}
  focus_stage:
    kind: axis
    driver: sim
    options: {part: focus_stage}
    unit: mm
    limits: [-11.5, 11.5]
    readback_tolerance: 0.002

  apodizer_wheel: {kind: selector, driver: sim, options: {part: apodizer_wheel}}
  stop_wheel: {kind: selector, driver: sim, options: {part: stop_wheel}}
  focal_wheel: {kind: selector, driver: sim, options: {part: focal_wheel}}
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
    lens: {axes: [focus_stage]}
    pointing: {axes: [pointing_tip, pointing_tilt]}

  # The status is of these masks. Each sequence takes out those that would be in its way.
  modes:
    coronagraph:
      setup: {apodizer_wheel: in, focal_wheel: in, stop_wheel: in}

  all: [apodizer, stop, focus, focal-mask]

  # Tolerances are in percent of the pupil's diameter; for the last two, in waves rms and in lambda/D.
  sequences:
    apodizer: &mask
      recipe: mask
      sensor: viewer
      corrector: apodizer_stage
      setup: {apodizer_wheel: in, focal_wheel: out, stop_wheel: out, source: internal, shutter: open}
      unmasked: {apodizer_wheel: out}
      design: simulated-lab-apodizer.fits.gz
      tolerance: 0.25
    stop:
      <<: *mask
      corrector: stop_stage
      setup: {apodizer_wheel: out, focal_wheel: out, stop_wheel: in, source: internal, shutter: open}
      unmasked: {stop_wheel: out}
      design: simulated-lab-stop.fits.gz
      rotation_tolerance_deg: 0.2
    focus:
      sensor: science
      corrector: lens
      setup: {apodizer_wheel: out, focal_wheel: out, source: internal, shutter: open}
      tolerance: 0.02
    focal-mask:
      sensor: science
      corrector: pointing
      setup: {apodizer_wheel: out, source: internal, shutter: open}
      unmasked: {focal_wheel: out}   # the bare star, by which the contrast is scaled
      tolerance: 0.08
