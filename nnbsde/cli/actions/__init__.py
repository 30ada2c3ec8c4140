"""One module for each action, with a `run(options)`. Each imports only what its action needs."""
