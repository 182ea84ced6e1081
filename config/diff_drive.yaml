# A differential-drive base between a planner that sends Twist and a controller that takes TwistStamped.
# The model is an example, a lag of about 0.3 s. For your robot, delete `model` and design from a bag.
/**:
  ros__parameters:
    dt: 0.1
    smoothing: 10
    state:
      names: [v, w]
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
      timeout: 0.3
    command:
      names: [v_cmd, w_cmd]
      topic: cmd_nav
      type: geometry_msgs/msg/Twist
      fields: [linear.x, angular.z]
      timeout: 0.5
    output:
      topic: cmd_vel
      type: geometry_msgs/msg/TwistStamped
      fields: [twist.linear.x, twist.angular.z]
    limits:
      v: {min: -0.5, max: 0.5}
      w: {min: -1.5, max: 1.5}
      v_cmd: {min: -1.0, max: 1.0}
      w_cmd: {min: -2.0, max: 2.0}
    constraints: ["-0.55 <= v + 0.15*w <= 0.55", "-0.55 <= v - 0.15*w <= 0.55"]  # the wheels' speeds
    model:
      A: "0.7 0; 0 0.7"
      B: "0.3 0; 0 0.3"
      noise_std: [0.01, 0.02]
