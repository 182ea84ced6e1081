# A small car in a straight lane along the odometry's x axis. Only its steering is filtered: the speed is copied,
# unchecked, and goes to zero when the planner is silent or the filter is disabled.
# The model is an example, a wheelbase of 0.33 m at 2 m/s, and holds near that speed only. For your car, delete `model`
# and design from a bag.
/**:
  ros__parameters:
    dt: 0.05
    horizon: 30
    state:
      names: [offset, heading]
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [pose.pose.position.y, pose.pose.orientation.yaw]
    command:
      names: [steering]
      topic: drive_request
      type: ackermann_msgs/msg/AckermannDriveStamped
      fields: [drive.steering_angle]
    output:
      topic: drive
      passthrough: [drive.speed, drive.acceleration, drive.jerk]
    limits:
      offset: {min: -0.6, max: 0.6}
      heading: {min: -0.5, max: 0.5}
      steering: {min: -0.35, max: 0.35}
    model:
      A: "1 0.1; 0 1"
      B: "0.015; 0.303"
      noise_std: [0.004, 0.008]
