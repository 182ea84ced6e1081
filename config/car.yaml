# The paper's car on a road 2 m wide. The car is nonlinear, so the limits on psi and v keep it where a
# linear model holds. The other limits are the paper's.
/**:
  ros__parameters:
    dt: 0.1
    horizon: 30
    probability: {state: 0.98, input: 0.98}
    recovery: {mode: return}  # a moving car that has left the road steers back
    state:
      names: ["y", psi, delta, v, a]
    command:
      names: [u_delta, u_a]
    limits:
      "y": {min: -1.0, max: 1.0}
      psi: {min: -0.3, max: 0.3}
      delta: {min: -0.7, max: 0.7}
      v: {min: 8.0, max: 12.0}
      a: {min: -6.0, max: 2.0}
      u_delta: {min: -1.39, max: 1.39}
      u_a: {min: -6.0, max: 2.0}
    tube:
      priority: {"y": 2.5}
