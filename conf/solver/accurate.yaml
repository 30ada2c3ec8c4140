defaults: [default, _self_]
name: accurate
n_paths: 10240
n_steps: 192
width: 13
first_iterations: 150
n_substeps: 16
relative_stderr: 0.0001
max_eval_paths: 24576
