# The VantTec surface vehicle (github.com/vanttec/vanttec_usv): speeds in m/s and rad/s, force in N,
# torque in N m. For a planner that you do not trust, replace `tube` by `filter: nonlinear`.
/**:
  ros__parameters:
    dt: 0.1
    smoothing: 10
    state:
      names: [surge, sway, yaw_rate]
      topic: /vectornav/ins_2d/local_vel
      type: geometry_msgs/msg/Vector3
      fields: ["x", "y", "z"]
    command:
      names: [force, torque]
      type: geometry_msgs/msg/Pose2D
      fields: ["x", theta]
    output:
      topic: /usv_control/controller/control_input
    limits:
      surge: {min: -0.6, max: 1.2}
      yaw_rate: {min: -0.8, max: 0.8}
      force: {min: -10.0, max: 20.0}
      torque: {min: -5.0, max: 5.0}
    tube: {method: calibrated}
