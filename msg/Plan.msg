# The backup plan: nominal states and inputs, dt apart, starting when the tick's command acts.
std_msgs/Header header
float64 dt
string[] state_names
string[] input_names

# Row after row: N + 1 rows of states, and N rows of inputs.
float64[] states
float64[] inputs
# The tube's margin on each state's own limit. 0 for a state without a limit.
# Where the tube changes along the plan, as the nonlinear filter's does: the largest margin on each state,
# and then N + 1 rows of margins, one for each row of states.
float64[] state_margins
