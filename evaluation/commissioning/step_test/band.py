"""The distances by which the step test judges an output's movement.

An output's band is the range that the user asked the test to cover. The test scales each output so
that its band runs from 0 to 1, and all these distances are fractions of that. They are rules of
thumb, and are listed in increasing order.
"""

# An output must change by this much to count as responding. If its forecast comes this near to an
# edge of the band, the step is planned anew.
MIN_RESPONSE = 0.02
# No step aims an output nearer to an edge than this.
EDGE_CLEARANCE = 0.04
# An output within this distance of a target, a forecast or an earlier level counts as being there.
LEVEL_TOLERANCE = 0.05
# A response of this size is unmistakable: it ends a trial step, and a sound sensor must show it.
CLEAR_RESPONSE = 0.12
# A model says little about the plant until it has seen a response of this size. An output that is
# this far outside its band has run away.
LARGE_RESPONSE = 0.2
# Only a failed sensor or actuator explains a jump of this size in one sample, or such an error of a
# validated model within the range of inputs that it was fitted to.
IMPLAUSIBLE_CHANGE = 0.3
