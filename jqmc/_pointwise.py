"""Telling a model that its derivative must be right at each point, and not just in the mean.

A model may lend its value the derivatives of a smoother integrand with the same mean. An estimator
of anything but a mean, such as a quantile, needs the value's own. It says so while it traces.
"""

import jax

# Unlike a context variable, this is part of the key under which `jit` and `scan` keep a trace.
pointwise = jax.make_user_context(False)
