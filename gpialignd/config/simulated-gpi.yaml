# The simulated Gemini Planet Imager: what gpialignd runs when it is given no configuration.
# docs/configuration.md explains every key.
version: 1

backends:
  sim: {seed: 1, time_scale: 1}

devices:
  mems:
    kind: dm
    driver: sim
    options: {part: mems}
    timeout_s: 2
    actuators: [64, 64]
    pupil_center: [35.5, 32.5]
    pupil_diameter_actuators: 43.2
    bad_actuators: [[53, 41], [24, 49], [47, 15], [27, 27], [40, 27], [40, 28]]
    max_poke_um: 0.3
    max_surface_um: 1.5
    max_neighbour_um: 0.6

  pupil_viewer: {kind: camera, driver: sim, options: {part: pupil_viewer}, saturation: 4095}
  howfs: {kind: camera, driver: sim, options: {part: howfs}, saturation: 4095}
  ifs: {kind: camera, driver: sim, options: {part: ifs}}
  ao_wfs: {kind: wfs, driver: sim, options: {part: ao_wfs}}

  input_fold_tip: &mirror
    kind: axis
    driver: sim
    options: {part: input_fold_tip}
    unit: mrad
    limits: [-14, 14]
    readback_tolerance: 0.002
    approach: 0.05
  input_fold_tilt: {<<: *mirror, options: {part: input_fold_tilt}}
  ao_m1_tip: {<<: *mirror, options: {part: ao_m1_tip}}
  ao_m1_tilt: {<<: *mirror, options: {part: ao_m1_tilt}}
  ao_m2_tip: {<<: *mirror, options: {part: ao_m2_tip}}
  ao_m2_tilt: {<<: *mirror, options: {part: ao_m2_tilt}}
  ifs_m1_tip: {<<: *mirror, options: {part: ifs_m1_tip}}
  ifs_m1_tilt: {<<: *mirror, options: {part: ifs_m1_tilt}}
  ifs_m2_tip: {<<: *mirror, options: {part: ifs_m2_tip}}
  ifs_m2_tilt: {<<: *mirror, options: {part: ifs_m2_tilt}}
  apodizer_x: &stage
    kind: axis
    driver: sim
    options: {part: apodizer_x}
    unit: mm
    limits: [-1.1, 1.1]
    readback_tolerance: 0.001
    approach: 0.015
  apodizer_y: {<<: *stage, options: {part: apodizer_y}}

  apodizer_wheel: {kind: selector, driver: sim, options: {part: apodizer_wheel}}
  fpm_wheel: {kind: selector, driver: sim, options: {part: fpm_wheel}}
  lyot_wheel: {kind: selector, driver: sim, options: {part: lyot_wheel}}
  filter_wheel: {kind: selector, driver: sim, options: {part: filter_wheel}}
  source: {kind: selector, driver: sim, options: {part: source}}
  shutter: {kind: selector, driver: sim, options: {part: shutter}}
  pupil_viewer_fold: {kind: selector, driver: sim, options: {part: pupil_viewer_fold}}

  temperature: {kind: gauge, driver: sim, options: {part: temperature}}
  zenith_angle: {kind: gauge, driver: sim, options: {part: zenith_angle}}

alignment:
  dark: {shutter: closed}
  park: {shutter: closed, source: off, pupil_viewer_fold: out}
  environment: {temperature_c: temperature, zenith_angle_deg: zenith_angle}

  correctors:
    input_fold: {axes: [input_fold_tip, input_fold_tilt], calibration_step: 1}
    ao_pair: {axes: [ao_m1_tip, ao_m1_tilt, ao_m2_tip, ao_m2_tilt], calibration_step: 1}
    ifs_pair: {axes: [ifs_m1_tip, ifs_m1_tilt, ifs_m2_tip, ifs_m2_tilt], calibration_step: 1}
    apodizer_stage: {axes: [apodizer_x, apodizer_y], calibration_step: 0.15}

  # The satellites' ratios are those of ideal grids. The real GPI's differ by up to a quarter.
  modes:
    H:
      setup: {apodizer_wheel: APOD_H, fpm_wheel: FPM_H, lyot_wheel: 080m12_04, filter_wheel: H}
      satellite_radius_lod: 20.17
      satellite_ratio: 1.69e-4
    Y:
      setup: {apodizer_wheel: APOD_Y, fpm_wheel: FPM_Y, lyot_wheel: 080m12_03, filter_wheel: Y}
      satellite_radius_lod: 21.26
      satellite_ratio: 1.88e-4
    J:
      setup: {apodizer_wheel: APOD_J, fpm_wheel: FPM_J, lyot_wheel: 080m12_04, filter_wheel: J}
      satellite_radius_lod: 21.26
      satellite_ratio: 1.88e-4
    K1:
      setup: {apodizer_wheel: APOD_K1, fpm_wheel: FPM_K1, lyot_wheel: 080m12_06_03, filter_wheel: K1}
      satellite_radius_lod: 20.17
      satellite_ratio: 1.69e-4
    K2:
      setup: {apodizer_wheel: APOD_K2, fpm_wheel: FPM_K1, lyot_wheel: 080m12_07, filter_wheel: K2}
      satellite_radius_lod: 20.17
      satellite_ratio: 1.69e-4

  # Put apodizer-howfs in place of apodizer to keep the pupil viewer out of that step.
  all: [telescope-pupil, ao-wfs, apodizer, lyot, star]

  # Tolerances, goals and steps are in percent of the pupil's diameter; for the star, in lambda/D.
  sequences:
    telescope-pupil: &wfs
      sensor: ao_wfs
      corrector: input_fold
      setup: {source: telescope, shutter: open}
      exposure_s: 0.01
      frames: 4
      max_frames: 16
      poke_um: 0.2
      pupil_diameter_px: 43.2
      wfs: {center: [23.5, 23.5]}
      tolerance: 0.5
      goal: 0.004
      max_step: 2
    ao-wfs:
      <<: *wfs
      corrector: ao_pair
      hold: star
    apodizer:
      sensor: pupil_viewer
      corrector: apodizer_stage
      setup: {fpm_wheel: SCIENCE, lyot_wheel: Open, pupil_viewer_fold: in, source: internal, shutter: open}
      unmasked: {apodizer_wheel: CLEAR}   # divides out fringes and dust
      exposure_s: 0.02
      poke_um: 0.15
      tolerance: 0.25
      goal: 0.03
      max_step: 2
    apodizer-howfs:
      sensor: howfs
      corrector: apodizer_stage
      setup: {fpm_wheel: SCIENCE, source: internal, shutter: open}
      unmasked: {apodizer_wheel: CLEAR}
      exposure_s: 0.01
      frames: 8
      max_frames: 64
      poke_um: 0.1
      pupil_diameter_px: 40
      poke_angle_deg: 45   # an x: a thin + along the pixel rows is measured less well
      tolerance: 0.25
      goal: 0.05
      max_step: 2
    lyot:
      sensor: pupil_viewer
      corrector: ifs_pair
      hold: ifs-pointing
      setup: {apodizer_wheel: CLEAR, fpm_wheel: SCIENCE, pupil_viewer_fold: in, source: internal, shutter: open}
      unmasked: {lyot_wheel: Open}
      exposure_s: 0.02
      poke_um: 0.15
      poke_radius: 0.65   # on the rows and columns: the diagonals lie behind the spiders
      tolerance: 1
      goal: 0.025
      max_step: 2
    star:
      sensor: ifs
      corrector: ao_pair
      hold: ao-wfs
      setup: {pupil_viewer_fold: out, source: internal, shutter: open}
      flood: {source: flood}
      exposure_s: 0.05
      frames: 1
      max_frames: 4
      lod_px_per_um: 1.875
      tolerance: 0.1
      goal: 0.012
      max_step: 1

  measurements:
    ifs-pointing:   # where the mask's hole falls on the IFS, in pixels
      sensor: ifs
      setup: {pupil_viewer_fold: out, shutter: open}
      flood: {source: flood}
      exposure_s: 0.05
      frames: 1
      max_frames: 4
      tolerance: 0.3
