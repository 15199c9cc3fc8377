"""The arrays that the kernels share, and the tolerances.

Compiled calls pay for every array they pass, so vectors of one length are the lines
of one array, named here:

``X``      (p, capacity): the design, a contiguous line for each column.
``table``  (ROW_FIELDS, capacity): what is known about each row. `n` rows are in use.
``state``  (COLUMN_FIELDS, p): what is known about each coefficient.
``basis``  (p,): the rows that the fit passes through. Slot k is FREE while it holds
           coefficient k in place instead.
``edges``  (3, p, p): matrices with a line for each slot of the basis.
"""

# Lines of `table`.
Y = 0
WEIGHT = 1
RESIDUAL = 2
PULL = 3  # weight times q above the fit, times q - 1 below it, and 0 in the basis
RATE = 4  # how fast the fitted value moves along the direction
SIZE = 5  # the terms of RATE summed without their signs, which bounds its round-off
GAIN = 5  # the slope that is gained by crossing the row; takes over from SIZE
TIME = 6  # the step at which the fit reaches the row
DISTANCE = 7  # how unlikely the fit is to cross the row
ROW_FIELDS = 8

# Lines of `state`.
COEF = 0
DOUBT = 1  # the magnitude to which a coefficient's round-off is proportional
DIRECTION = 2
SPAN = 3  # DIRECTION without its signs
FORCE = 4  # the sum of PULL * x over all rows: minus the gradient of the loss
FAR_FORCE = 5  # the part of FORCE from rows outside the band
MASS = 6  # the sum of WEIGHT * |x| over all rows
FAR_MASS = 7  # MASS if there are rows outside the band, or else 0
TILT = 8  # an infinitesimal linear term in the loss, which decides among ties
SETTLED = 9  # 1 for a slot whose edge is known not to descend from this vertex
LOADING = 10  # a row written in terms of the basis
TARGET = 11  # the right-hand side of the basis equations
SPARE = 12
EARLIER = 13
COLUMN_FIELDS = 14

# Layers of `edges`.
EDGE = 0  # moving along line k lifts the fit by 1 at slot k, and not at the others
IMAGE = 1  # EDGE times the Gram matrix; its product with EDGE is a squared length
EQUATION = 2  # the rows of the basis; EDGE is the transpose of its inverse

FREE = -1

# How a search ended.
OPTIMAL = 0
FLAT = 1  # optimal, and some edge has no slope, so there may be other optima
UNBOUNDED = 2  # the rows of the band cannot stop the descent
UNFINISHED = 3

EPSILON = 2.0**-52
CANCELLED = 1e-11  # a sum this much smaller than its terms is zero
ON_THE_FIT = 4 * EPSILON  # a residual this much smaller than its terms is a tie
LEVEL = 1e-13  # a slope this much smaller than its terms is no slope
NUDGE = 1e-150  # the residual given to a tie; any real residual absorbs it
NEVER = 1e300
