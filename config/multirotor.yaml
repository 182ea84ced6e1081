# A multirotor's attitude set point, as MAVROS takes it. Roll and pitch are filtered, to limit the tilt and the speed.
# The yaw is copied, and held when the planner is silent; roll and pitch then go level. Thrust has a topic of its own.
# The model is an example for slow turns, in the body's frame: an attitude loop of 0.15 s and light drag. For your
# craft, delete `model` and design from a log.
/**:
  ros__parameters:
    dt: 0.05
    horizon: 40
    smoothing: 10
    state:
      names: [vx, vy, roll, pitch]
      sources:
        speed:
          topic: mavros/local_position/odom
          type: nav_msgs/msg/Odometry
          names: [vx, vy]
          fields: [twist.twist.linear.x, twist.twist.linear.y]
        attitude:
          topic: mavros/imu/data
          type: sensor_msgs/msg/Imu
          names: [roll, pitch]
          fields: [orientation.roll, orientation.pitch]
    command:
      names: [roll_cmd, pitch_cmd]
      topic: attitude_request
      type: geometry_msgs/msg/PoseStamped
      fields: [pose.orientation.roll, pose.orientation.pitch]
    output:
      topic: mavros/setpoint_attitude/attitude
      passthrough: [pose.orientation.yaw]
    limits:
      vx: {min: -2.0, max: 2.0}
      vy: {min: -2.0, max: 2.0}
      roll: {min: -0.35, max: 0.35}
      pitch: {min: -0.35, max: 0.35}
      roll_cmd: {min: -0.4, max: 0.4}
      pitch_cmd: {min: -0.4, max: 0.4}
    constraints: ["norm(vx, vy) <= 2.0"]
    model:
      A: "0.985 0 0 0.414; 0 0.985 -0.414 0; 0 0 0.717 0; 0 0 0 0.717"
      B: "0 0.073; -0.073 0; 0.283 0; 0 0.283"
      noise_std: [0.015, 0.015, 0.003, 0.003]
