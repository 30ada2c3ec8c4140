# The scheme as printed. An experiment's `paper:` block supplies its own basis, M and N.
defaults: [default, _self_]
name: paper
n_paths: 2097152
n_steps: 128
grading: 1.0
jump_intensity: 2.0
corner_share: 0.0
mark_correlation: 0.0
dispersion: 0.0
pilot_rounds: 0
basis: polynomial
iterations: 4
n_substeps: 1
n_eval_paths: null # as many as n_paths
relative_stderr: 0.0
control_variate: false
