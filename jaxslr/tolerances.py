"""Every numerical tolerance, each with its reason. Sizes are those of the scaled problem, whose data is of size 1."""

# Floating point
EPS = 2.0**-53  # the unit roundoff
TINY = 1e-300  # keeps a divisor off zero
ROUNDING = 4 * EPS  # numbers that agree this closely were meant to be equal, as 0.1 + 0.2 and 0.3 are
ZERO_NOISE = 32 * EPS  # a denominator within this share of its terms from zero may be zero but for rounding
OUTWARD = 1e-12  # an end of a box that took a few operations to compute moves outward by this share
INFINITE = 1e100  # a limit beyond this stands for infinity, and a coefficient beyond it could overflow
MINUTE = 2.0**-100  # a few products of smaller numbers can underflow
UNDERFLOW_MARGIN = 2.0**-480  # underflow loses less than this, even under a square root
FLOAT32_ROUNDING = 2.0**-22  # four of its unit roundoffs: what a softmax or a normalisation leaves in a sum
SLIVER = 1e-7  # a variable with a narrower range may well be forced to one value, and widened only by rounding
BALANCED = 1e-4  # a step of the scaling's least squares, in powers of two, that is no longer worth taking

# Safe bounds. No float64 multipliers cancel a column exactly, so an open region would have no bound at all.
CANCELLED = 1e-12  # on an infinite edge, a reduced cost this far below the terms that cancel counts as zero
VAST_EDGE = 1e7  # an edge this long is far beyond the scale of the data
WORKING_EDGE = 4096.0  # the artificial bound at which kernels end an infinite edge

# The simplex method
PRIMAL_FEASIBILITY = 1e-12  # the relative violation of a bound that counts as none
DUAL_FEASIBILITY = 1e-14  # the wrong-signed reduced cost that the ratio test may leave; well below CANCELLED
IRREPARABLE = 1e-10  # a violation this small that no good pivot can repair is rounding, not infeasibility
LEAST_PIVOT = 1e-11  # an entry this far below the largest of its row or column may be pure rounding error
GOOD_PIVOT = 1e-7  # a smaller one costs too many digits to be taken by choice
DROP = 1e-13  # a sum this far below its terms is zero
REFINED = 1e-14  # a residual below this is not worth a step of iterative refinement
DEGRADED = 1e-9  # a relative residual above this has the tableau rebuilt from its basis

# The interior-point method
IPM_FEASIBILITY = 1e-10  # the residual of a row that counts as none
IPM_OPTIMALITY = 1e-11  # the relative duality gap below which steps are lost in rounding
LEAST_REACH = 1e-3  # the open side of a row is closed at least this far beyond what the box lets it reach
NO_INTERIOR = 1e-11  # an interval this narrow is a point
PROXIMAL = 3e-7  # a curvature given to every unknown, which keeps the normal equations accurate to the end
LEAST_GIVE = 1e-10  # the same for every dual, without which an equality could not be eliminated
DEPENDENT = 1e-14  # elimination leaves a dependent row this share of its pivot

# HiGHS, on a scaled region
HIGHS_FEASIBILITY = 1e-9  # its tolerances for rows, reduced costs and whole numbers; with tighter ones it often fails
HIGHS_GAP = 1e-5  # the objective of a MIP is scaled until the gap that is asked for is this wide, well above those

# Points
FEASIBLE = 1e-9  # the violation of a row, over the size of its terms, that an incumbent may have
WHOLE = 1e-6  # an end of a box that misses a whole number by less still holds it: its rows may be off by rounding
LEAST_ROW_SIZE = 1e-3  # a row whose terms all but vanish is judged as if they were this large
ACTIVE = 1e-11  # a constraint this close to its bound, for the size of its terms, is active: pivots leave far less
FLAT = 1e-12  # a curvature this far below its terms is none
ON_BOUND = 1e-14  # a variable this close to a bound, or to zero, is there but for rounding
BLUR = 1e-5  # the rounding of a huge coordinate adds this share of it to the size of every row
BESIDE = 1e-8  # how far an exact point may be from x: room for a basis of condition 1e8 to magnify rounding
ANOTHER_POINT = 1e-6  # one that moves a row's terms by this share is no longer a rounding of x
NEGLIGIBLE = 1e-11  # rounding times a modest condition number: a smaller multiplier, angle or curvature is none
CONVERGED = 1e-9  # a Newton step that gains this share of the terms leaves an error of about its square
LEAST_UNIT = 1e-9  # a variable in a smaller unit would have no usable pivot in the rows
STATIONARY = 1e-13  # a slope this far below its terms is zero

# Comparing optima
TIED = 1e-12  # values that differ by less than this share of their terms are equal but for rounding
COMPLEMENTARY = 1e-10  # a price times a slack that is this far below the value's terms is zero

# Zero denominators and infinity
TOUCHING = 4e-12  # a denominator that passes zero by less than this only touches it
ZERO_SUM = 1e-11  # a sum that rests on a solve, and is this far below its terms, is zero
FIRM_MARGIN = 1e-5  # no tolerance on rows lets a zero denominator pass a margin this wide, for the size of its terms
LEAST_GAP = 1e-7  # a narrower gap between zero and a denominator's other values is lost in the tolerances of a solve
VANISHING = 1e-8  # a ratio with both its parts below this is on its way to 0/0
NEAR_POLE = 1e-9  # descent toward a zero denominator stops here
SPREAD = 1e4  # a denominator that varies by more than this factor comes close to zero, or to infinity
HORIZON = 1e10  # descent along a ray stops here
LEVEL = 1e-9  # along a ray of size 1, a form that changes by less is constant

# Relaxations
LEEWAY = 1e-3  # cuts stay this share clear of the incumbent, so that the region keeps an interior
NEARLY_CONSTANT = 1e-3  # a numerator that varies by less than this share is bounded by its chord to a part in 1e7
NEARLY_PROPORTIONAL = 1e-6  # denominators that differ by more cannot be merged within any useful tolerance
NEARLY_DEPENDENT = 1e-5  # a numerator this close to a span has a rest whose chord errs far less than any tolerance
HOLE_MARGIN = 1e-6  # a hole in an edge comes from the roots of a quadratic, which may lose half their digits
NUMERATOR_RANGE = 1e4  # one chord and one LP see a numerator down to about this factor below the top of its edge
SLOPE_RANGE = 1e4  # a tangent this much flatter or steeper than its box's has a squared slope that swamps its row
GREATEST_STRETCH = 1e4  # an equality's allowance for rounding grows with tau only this far, since tau may have no limit
SMALL_UNIT = 1e-4  # beside a pole, a variable below this is polished in its own unit, or its steps would look like dust

# Shares of the user's tolerance
SEARCH_SHARE = 0.9  # goes to the search; the rest is for the polish and for rounding
MERGE_SHARE = 0.02  # may be given up to merge ratios
LP_SHARE = 0.05  # may be wasted by one LP
