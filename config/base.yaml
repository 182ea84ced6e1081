# A round differential-drive base with a lidar, which cannot be driven into anything. `base_sim` simulates it.
# For your robot: set its outline, the lidar's mount and the commands' limits, and design from your own bag.
/**:
  ros__parameters:
    dt: 0.1
    filter: nonlinear
    state:
      names: [x, "y", yaw, v, w]
      angles: [yaw]
      topic: odom
      type: nav_msgs/msg/Odometry
      fields:
        - pose.pose.position.x
        - pose.pose.position.y
        - pose.pose.orientation.yaw
        - twist.twist.linear.x
        - twist.twist.angular.z
    command:
      names: [v_cmd, w_cmd]
      topic: cmd_nav
      type: geometry_msgs/msg/Twist
      fields: [linear.x, angular.z]
    output:
      topic: cmd_vel
      type: geometry_msgs/msg/TwistStamped
      fields: [twist.linear.x, twist.angular.z]
    limits:
      v_cmd: {min: -1.2, max: 1.2}
      w_cmd: {min: -1.5, max: 1.5}
    body:
      pose: [x, "y", yaw]
      radius: 0.25
    obstacles:
      sources:
        lidar: {topic: scan, type: sensor_msgs/msg/LaserScan, mount: [0.1, 0.0, 0.0], timeout: 0.5}
