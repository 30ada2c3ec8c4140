# The other presets list only what they change. Override any key: solver.n_paths=1e4
# docs/method.md defines the terms.
name: default

# Training paths
n_paths: 4096
n_steps: 128 # dates at which a fit is made; events add more
grading: 2.0 # 1 is an even grid; 2 packs the dates before maturity and before each event
jump_intensity: 2.0 # how many times a year, on average, a path draws a new random control (mark)
corner_share: 0.5 # share of the marks that lie on a corner of the allowed range; the rest are uniform
mark_correlation: 0.5 # between the coordinates of a mark
mark_range: 1.0 # below 1, marks keep to that share of the range, around its centre
dispersion: 0.5 # how widely the paths start, as a share of how widely they end; 0 is not at all
pilot_rounds: 2 # if the control moves the drift: the fewest rough solves that steer the paths; 0 is none, unless the Box is infinite
stray_share: 0.0 # of the steered paths of a network on (x, a), the share that takes a random control at each date

# Regression
network: value # value learns V(x) and needs drift and diffusion; q learns Q(x, a) and does not
basis: null # null trains the network; a name runs the paper's plain scheme on that basis
sigmoid_height: null # the cap of a sigmoid basis
width: 12 # of the network's two layers; each further input adds 2, up to 12 more
n_pairs: 4 # draws of the noise, each used with both signs, that one target averages
first_iterations: 100 # most Gauss-Newton iterations next to an event; the network's first fit may take twice as many
iterations: 2 # most at the other dates
head: auto # or enumeration, separable, quadratic, lattice, sweep, search, newton, slopes

# Training a network of your own: solver.network._target_=MODULE.CLASS
optimizer: Adam # any class in torch.optim, such as AdamW, RMSprop or LBFGS
learning_rate: null # null is 0.01, or 1 for LBFGS
optimizer_steps: 200 # at each date; a payoff or an event adds more

# The paper's truncations; null truncates nothing
state_bound: null # the largest state (the paper's R_X)
noise_bound: null # the largest draw of the noise, in standard deviations (R_w)
lipschitz: null # the driver's Lipschitz constant (L_f); with state_bound, it also bounds Y and Z

# Forward pass
n_substeps: 8 # times the control is adjusted in each step; fewer if events make the dates 3 n_steps and over 256
relative_step_error: 0.001 # after pilot rounds, up to 4 times the substeps are taken to reach it; many jumps add as many; 0 adds none
n_eval_paths: 4096
relative_stderr: 0.0002 # of the value without any principal; more paths are added to reach it...
max_eval_paths: 32768 # ...up to this many, divided by d / 4 for more than 4 states, or controls that need pilot rounds
control_variate: true # subtract the gains of the network's hedge, which cuts the noise

# The bracket around the true value
bracket: true # false saves its time
n_dual_paths: 224 # fewer are taken where each costs more, and more where the forward pass needed more
tolerance: null # solve again, more finely, until the bracket is this narrow: 0.001 is 0.1% of the value
time_budget: 1200 # seconds for each side, after which that refinement stops
