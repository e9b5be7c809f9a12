# A bench with GPI's DM and pupil viewer, run wholly through EPICS. The PV names are examples.
# docs/drivers/epics.md explains the options, and `gpialign commission` finds all that is left out.
version: 1

backends:
  epics:
    addresses: [127.0.0.1]   # each IOC's host or host:port; leave out to follow EPICS_CA_ADDR_LIST

devices:
  mems:
    kind: dm
    driver: epics
    options:   # an offset channel in nm, which the IOC adds to its own flat
      pv: BENCH:DM:Offset
      readback: BENCH:DM:Offset_RBV
      actuators: [64, 64]
      units_per_um: 1000
    actuators: [64, 64]
    max_poke_um: 0.3
    max_surface_um: 1.5
    max_neighbour_um: 0.6

  pupil_viewer:
    kind: camera
    driver: epics
    options: {prefix: "BENCH:PUPIL:"}
    saturation: 4095

  apodizer_x: &stage
    kind: axis
    driver: epics
    options: {motor: BENCH:APOD:X}
    timeout_s: 30
    unit: mm
    limits: [-1.1, 1.1]
    readback_tolerance: 0.001
  apodizer_y: {<<: *stage, options: {motor: BENCH:APOD:Y}}

  steering_tip: &piezo
    kind: axis
    driver: epics
    options:
      set_point: {pv: BENCH:STEER:Tip, readback: BENCH:STEER:Tip_RBV, deadband: 0.001}
    unit: mrad
    limits: [-7, 7]
    readback_tolerance: 0.002
  steering_tilt:
    <<: *piezo
    options:
      set_point: {pv: BENCH:STEER:Tilt, readback: BENCH:STEER:Tilt_RBV, deadband: 0.001}

  apodizer_wheel:
    kind: selector
    driver: epics
    options: {pv: BENCH:APOD:Mask, readback: BENCH:APOD:Mask_RBV}
    timeout_s: 30
  lyot_wheel:
    kind: selector
    driver: epics
    options: {pv: BENCH:LYOT:Mask, done: BENCH:LYOT:Mask_BUSY, done_value: 0}
    timeout_s: 30
  shutter:
    kind: selector
    driver: epics
    options:
      pv: BENCH:Shutter
      readback: BENCH:Shutter_RBV
      positions: {open: Open, closed: Closed}

  temperature: {kind: gauge, driver: epics, options: {pv: BENCH:Temperature}, timeout_s: 3}
  zenith_angle:
    kind: gauge
    driver: epics
    options: {pv: TCS:Elevation, scale: -1, offset: 90}
    timeout_s: 3

alignment:
  dark: {shutter: closed}
  park: {shutter: closed}
  environment: {temperature_c: temperature, zenith_angle_deg: zenith_angle}

  correctors:
    apodizer_stage: {axes: [apodizer_x, apodizer_y]}
    steering: {axes: [steering_tip, steering_tilt]}

  modes:
    H:
      setup: {apodizer_wheel: APOD_H, lyot_wheel: 080m12_04}

  # Tolerances are in percent of the pupil's diameter.
  sequences:
    apodizer:
      sensor: pupil_viewer
      corrector: apodizer_stage
      setup: {lyot_wheel: Open, shutter: open}
      unmasked: {apodizer_wheel: CLEAR}
      tolerance: 0.25
    lyot:
      sensor: pupil_viewer
      corrector: steering
      setup: {apodizer_wheel: CLEAR, shutter: open}
      unmasked: {lyot_wheel: Open}
      tolerance: 1
