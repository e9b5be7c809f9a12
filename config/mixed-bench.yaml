# A laboratory bench whose devices belong to five systems. Every name and number is an example.
# docs/drivers/ explains each driver's options, and `gpialign commission` finds all that is left out.
version: 1

backends:
  epics:
    addresses: [motion.lab.example, environment.lab.example]

devices:
  dm:   # through the vendor's SDK; if an AO loop shares the mirror, use the milk driver
    kind: dm
    driver: bmc
    options:
      serial: "00EX000#000"
      sdk_path: /opt/Boston Micromachines/lib/python3
      actuator_map: dm-map.csv   # beside this file
      first_channel: 0
      flat: dm-flat.txt
      gain_um: -3.5
      max_command: 0.7
    actuators: [34, 34]
    max_poke_um: 0.2
    max_surface_um: 1
    max_neighbour_um: 0.5

  pupil_camera: {kind: camera, driver: milk, options: {stream: campupil}, saturation: 65535}
  spectrograph:   # cubes from its pipeline, which keeps exposing
    kind: camera
    driver: fits-folder
    options: {folder: /data/reduced, clock_error_s: 1, patience_s: 55}
    timeout_s: 60

  apodizer_x: &stage
    kind: axis
    driver: epics
    options: {motor: LAB:APOD:X}
    timeout_s: 30
    unit: mm
    limits: [-1, 1]
    readback_tolerance: 0.001
  apodizer_y: {<<: *stage, options: {motor: LAB:APOD:Y}}
  lyot_x: {<<: *stage, options: {motor: LAB:LYOT:X}}
  lyot_y: {<<: *stage, options: {motor: LAB:LYOT:Y}}

  pointing_tip: &piezo
    kind: axis
    driver: epics
    options:
      set_point: {pv: LAB:TT:Tip, readback: LAB:TT:Tip_RBV, deadband: 0.0005}
    unit: mrad
    limits: [-1, 1]
    readback_tolerance: 0.001
  pointing_tilt:
    <<: *piezo
    options:
      set_point: {pv: LAB:TT:Tilt, readback: LAB:TT:Tilt_RBV, deadband: 0.0005}

  apodizer_wheel: &wheel
    kind: selector
    driver: indi
    options: {host: wheels.lab.example, device: Apodizer Wheel, positions: {clear: 1, ring: 2}}
    timeout_s: 30
  mask_wheel:
    <<: *wheel
    options: {host: wheels.lab.example, device: Mask Wheel, positions: {clear: 1, spot: 2}}
  lyot_wheel:
    <<: *wheel
    options: {host: wheels.lab.example, device: Lyot Wheel, positions: {clear: 1, stop: 2}}
  source:
    kind: selector
    driver: epics
    options: {pv: LAB:Source, readback: LAB:Source_RBV, positions: {star: Laser, flood: Sphere}}
  shutter:
    kind: selector
    driver: epics
    options: {pv: LAB:Shutter, readback: LAB:Shutter_RBV, positions: {open: Open, closed: Closed}}

  temperature: {kind: gauge, driver: epics, options: {pv: LAB:Temperature}, timeout_s: 3}

alignment:
  dark: {shutter: closed}
  park: {shutter: closed}
  environment: {temperature_c: temperature}

  correctors:
    apodizer_stage: {axes: [apodizer_x, apodizer_y]}
    lyot_stage: {axes: [lyot_x, lyot_y]}
    pointing: {axes: [pointing_tip, pointing_tilt]}

  modes:
    coronagraph:
      setup: {apodizer_wheel: ring, mask_wheel: spot, lyot_wheel: stop}
      satellite_radius_lod: 12

  # Tolerances are in percent of the pupil's diameter; for the star, in lambda/D.
  sequences:
    apodizer: &mask
      sensor: pupil_camera
      corrector: apodizer_stage
      setup: {mask_wheel: clear, lyot_wheel: clear, source: star, shutter: open}
      unmasked: {apodizer_wheel: clear}
      tolerance: 0.25
    lyot:
      <<: *mask
      corrector: lyot_stage
      setup: {apodizer_wheel: clear, mask_wheel: clear, source: star, shutter: open}
      unmasked: {lyot_wheel: clear}
      tolerance: 1
    star:
      sensor: spectrograph
      corrector: pointing
      setup: {source: star, shutter: open}
      flood: {source: flood}
      exposure_s: 10   # the pipeline's own, which this driver cannot change
      frames: 1
      max_frames: 4
      tolerance: 0.1
