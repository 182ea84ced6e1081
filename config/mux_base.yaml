# A base whose filtered planner is one input of a mux such as twist_mux, with an emergency stop.
# Give `cmd_vel_safe` the planner's priority in the mux. Lower inputs get through once the filter has fallen quiet.
# The model is an example, a lag of about 0.3 s. For your robot, delete `model` and design from a bag.
/**:
  ros__parameters:
    dt: 0.1
    smoothing: 10
    enable: {topic: e_stop, invert: true, timeout: 1.0}  # for a switch that is published only once, delete `timeout`
    state:
      names: [v, w]
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [twist.twist.linear.x, twist.twist.angular.z]
    command:
      names: [v_cmd, w_cmd]
      topic: cmd_nav
      type: geometry_msgs/msg/Twist
      fields: [linear.x, angular.z]
      keep_direction: true
    output:
      topic: cmd_vel_safe
      type: geometry_msgs/msg/TwistStamped
      fields: [twist.linear.x, twist.angular.z]
      quiet_after: 1.0
    limits:
      v: {min: -0.5, max: 0.5}
      w: {min: -1.5, max: 1.5}
      v_cmd: {min: -1.0, max: 1.0}
      w_cmd: {min: -2.0, max: 2.0}
    model:
      A: "0.7 0; 0 0.7"
      B: "0.3 0; 0 0.3"
      noise_std: [0.01, 0.02]
