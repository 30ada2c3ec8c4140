# For a module of your own: solver.network._target_=MODULE.CLASS. Naming one selects this preset.
# A torch optimiser leaves larger errors than Gauss-Newton, and short steps would magnify them.
defaults: [q_network, _self_]
name: own_network
network: custom
n_steps: 32
n_substeps: 6
n_pairs: 4
relative_stderr: 0.0008
max_eval_paths: 32768
