# The DFKI double pendulum (github.com/dfki-ric-underactuated-lab/double_pendulum) near its hanging
# rest, from CSV files with these columns: angles in rad, speeds in rad/s, torques in N m.
# For a planner that you do not trust, replace `tube` by `filter: nonlinear`.
/**:
  ros__parameters:
    dt: 0.02
    smoothing: 10
    state:
      names: [pos_meas1, pos_meas2, vel_meas1, vel_meas2]
    command:
      names: [tau_con1, tau_con2]
    limits:
      pos_meas1: {min: -1.2, max: 1.2}
      pos_meas2: {min: -1.8, max: 1.8}
      vel_meas1: {min: -8.0, max: 8.0}
      vel_meas2: {min: -12.0, max: 12.0}
      tau_con1: {min: -2.0, max: 2.0}
      tau_con2: {min: -2.0, max: 2.0}
    tube: {method: calibrated}
