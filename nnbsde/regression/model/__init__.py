"""The value model and its parts, with their derivatives written out.

Autograd would need one pass for each row of a Hessian and each row of a Jacobian. Between the
parts, tensors are (features, paths), so that every operation runs along the long axis.
"""
