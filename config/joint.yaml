# One torque-controlled joint under a ros2_control effort controller.
# The model is an example: 0.5 kg m^2, light friction, no gravity. For your robot, delete `model` and
# design from a bag.
/**:
  ros__parameters:
    dt: 0.02
    horizon: 40
    smoothing: 10
    state:
      names: [angle, speed]
      topic: joint_states
      type: sensor_msgs/msg/JointState
      fields: ["position[joint1]", "velocity[joint1]"]
    command:
      names: [torque]
      topic: torque_request
      type: std_msgs/msg/Float64MultiArray
    output:
      topic: effort_controller/commands
    limits:
      angle: {min: -1.5, max: 1.5}
      speed: {min: -2.0, max: 2.0}
      torque: {min: -5.0, max: 5.0}
    model:
      A: "1 0.0199; 0 0.99"
      B: "0.0004; 0.0398"
      noise_std: [0.0005, 0.005]
