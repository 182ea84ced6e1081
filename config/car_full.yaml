# The paper's car on a road 2 m wide, under the nonlinear filter: any heading, and any speed from standstill up.
/**:
  ros__parameters:
    dt: 0.1
    horizon: 30
    filter: nonlinear
    probability: {state: 0.98}
    recovery: {mode: return}  # a moving car that has left the road steers back
    state:
      names: ["y", psi, delta, v, a]
      angles: [psi]
    command:
      names: [u_delta, u_a]
    limits:
      "y": {min: -1.0, max: 1.0}
      delta: {min: -0.7, max: 0.7}
      v: {min: -0.5, max: 19.8}  # no real reversing; the simulator's noise rocks even a standing car
      a: {min: -6.0, max: 2.0}
      u_delta: {min: -1.39, max: 1.39}
      u_a: {min: -6.0, max: 2.0}
