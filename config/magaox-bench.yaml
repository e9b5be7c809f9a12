# A bench in the style of MagAO-X: images and the DM in milk's streams, and mechanisms over INDI.
# Every name and number is an example. `gpialign commission` finds all that is left out.
version: 1

devices:
  dm:   # a spare channel, which milk adds to the flat and to any other
    kind: dm
    driver: milk
    options: {stream: dm02disp06, summed_stream: dm02disp}
    actuators: [34, 34]
    max_poke_um: 0.3
    max_surface_um: 1.5
    max_neighbour_um: 0.6

  pupil_camera: {kind: camera, driver: milk, options: {stream: campupil}, saturation: 4095}

  # The driver heeds each device's fsm, and stops a stage by its stop switch.
  mask_x: &stage
    kind: axis
    driver: indi
    options: &position
      host: localhost
      port: 7624
      device: stagepupilx
      position: position.current
      target: position.target
      tolerance: 0.001
    timeout_s: 30
    unit: mm
    limits: [-1.5, 1.5]
    readback_tolerance: 0.001
  mask_y: {<<: *stage, options: {<<: *position, device: stagepupily}}

  pupil_wheel:   # by name; the driver checks filter.current too
    kind: selector
    driver: indi
    options: {host: localhost, port: 7624, device: fwpupil, switch: filterName}
  focal_wheel:   # or by slot
    kind: selector
    driver: indi
    options: &slots
      host: localhost
      port: 7624
      device: fwfpm
      slot: filter.current
      target: filter.target
      positions: {in: 1, out: 2}
  lyot_wheel: {kind: selector, driver: indi, options: {<<: *slots, device: fwlyot}}
  shutter:
    kind: selector
    driver: indi
    options: {host: localhost, port: 7624, device: flipshutter, switch: presetName}

alignment:
  dark: {shutter: closed}
  park: {shutter: closed}

  correctors:
    mask_stage: {axes: [mask_x, mask_y]}

  modes:
    coronagraph:
      setup: {pupil_wheel: in, focal_wheel: in, lyot_wheel: in}

  sequences:
    pupil-mask:
      recipe: mask
      sensor: pupil_camera
      corrector: mask_stage
      setup: {pupil_wheel: in, focal_wheel: out, lyot_wheel: out, shutter: open}
      unmasked: {pupil_wheel: out}
      design: simulated-lab-apodizer.fits.gz   # in place of your own mask's
      exposure_s: 0.02   # how long frames are averaged: the camera's own exposure is set elsewhere
      tolerance: 0.25    # percent of the pupil's diameter
