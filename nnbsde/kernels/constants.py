"""The numbers on which a kernel and its torch code must agree."""

SMALLEST_POSITIVE = 1e-15  # of a state in logarithms; its reciprocal squared still fits in float32
STEP_HEIGHT = 2.0  # of a step across a level: about as far as the scaled state itself ranges
SPLINE_MARGIN = 3  # cells on either side, over which the outer B-splines fall to zero
NEGLIGIBLE = -30.0  # an exponent; far lower ones give denormal numbers, which are slow
LOG_WIDTHS = (-9.0, 4.0)  # in standard deviations; a sharper kink is below float32's resolution
SWEEPS = 4  # of coordinate ascent in a box
MOST_ASSETS_BY_CORNERS = 6  # with more, the market's head climbs from the middle of the bands
POWER_ITERATIONS = 6  # towards the worst correlations, if they had no bounds
CHOLESKY_LIFT = 1e-5  # added to a correlation matrix's diagonal, so that a singular one factors
LEAST_VARIANCE = 1e-30  # of a step towards a barrier
MOST_SKEW = 0.2  # a skew times the volatility and the step; at 1 the spot would have no mean
