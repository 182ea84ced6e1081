# A position-controlled arm under joint_trajectory_controller. Each proposal is one point, the next place to be at.
# Without a planner the arm holds where it is. Name every joint of the controller.
# The model is an example, a lag of about 0.1 s. For your robot, delete `model` and design from a bag.
/**:
  ros__parameters:
    dt: 0.05
    horizon: 20
    state:
      names: [shoulder, elbow, wrist]
      topic: joint_states
      type: sensor_msgs/msg/JointState
      fields: ["position[shoulder]", "position[elbow]", "position[wrist]"]
    command:
      names: [shoulder_cmd, elbow_cmd, wrist_cmd]
      topic: trajectory_request
      type: trajectory_msgs/msg/JointTrajectory
      fields: ["points[0].positions[shoulder]", "points[0].positions[elbow]", "points[0].positions[wrist]"]
    output:
      topic: joint_trajectory_controller/joint_trajectory
    limits:
      shoulder: {min: -1.5, max: 1.5}
      elbow: {min: -2.0, max: 2.0}
      wrist: {min: -2.5, max: 2.5}
      shoulder_cmd: {min: -1.6, max: 1.6, rate: 1.0}
      elbow_cmd: {min: -2.1, max: 2.1, rate: 1.5}
      wrist_cmd: {min: -2.6, max: 2.6, rate: 2.0}
    constraints: ["shoulder + elbow <= 2.5"]  # keeps the forearm off the table
    model:
      A: "0.6 0 0; 0 0.6 0; 0 0 0.6"
      B: "0.4 0 0; 0 0.4 0; 0 0 0.4"
      noise_std: [0.003]
