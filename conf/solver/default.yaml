# The other presets list only what they change. Override any key: solver.n_paths=1e4
name: default

# Training paths
n_paths: 4096
n_steps: 128 # dates at which a fit is made; events add more
grading: 2.0 # 1 is an even grid; 2 packs the dates before maturity and before each event
jump_intensity: 2.0 # jumps a year of the random control I
corner_share: 0.5 # share of the marks that lie on a corner of the box; the rest are uniform
mark_correlation: 0.5 # between the coordinates of a mark
mark_range: 1.0 # below 1, marks keep to that share of the box, around its centre
dispersion: 0.5 # spread of X_0, against that of X_T; 0 starts every path at the initial state
pilot_rounds: 2 # if the control moves the drift: rough solves that steer the paths

# Regression
basis: null # null trains the network; a name runs the paper's plain scheme on that basis
sigmoid_height: null # the cap of a sigmoid basis
width: 12 # of the network's two layers; each further input adds 2, up to 12 more
n_pairs: 4 # antithetic pairs averaged in each of the network's targets
first_iterations: 100 # most Gauss-Newton iterations next to a payoff or an event
iterations: 2 # most at the other dates
head: auto # or enumeration, separable, quadratic, search

# The paper's truncations; null truncates nothing
state_bound: null # R_X
noise_bound: null # R_w, in standard deviations
lipschitz: null # L_f; with state_bound, truncates Y and Z at the lemma's bounds

# Forward pass
n_substeps: 8 # times the control is adjusted in each step
n_eval_paths: 4096
relative_stderr: 0.0002 # more paths are added to reach it...
max_eval_paths: 32768 # ...up to this many, divided by d / 4 for more than 4 states
control_variate: true
